"""The solvers that jaxcg is compared with."""
