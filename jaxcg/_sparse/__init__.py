"""A sparse factorisation of the Hessian, found from its products with vectors."""
