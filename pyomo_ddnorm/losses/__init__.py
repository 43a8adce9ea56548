"""One loss a file. `table` lists them."""
