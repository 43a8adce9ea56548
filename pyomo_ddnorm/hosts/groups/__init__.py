"""The `groups` host: least squares with terms on groups of variables."""
