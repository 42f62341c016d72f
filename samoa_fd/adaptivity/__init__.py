"""The controller that every solver adapts by. Private."""
