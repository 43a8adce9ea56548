"""The `chain` host: diagrams whose nodes are functions of the next variable."""
