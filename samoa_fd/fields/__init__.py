"""Numbers, formulas, series and files as fields, and any of them as UFL. Private."""
