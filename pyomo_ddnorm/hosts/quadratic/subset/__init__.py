"""Best subset with free variables: an in/out search on the Gram matrix and its inverse."""
