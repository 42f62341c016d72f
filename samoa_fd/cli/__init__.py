"""The `samoa-fd` command: arguments, help, check, fetch and exit statuses. Private."""
