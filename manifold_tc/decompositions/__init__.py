"""CP, Tucker and tensor-train decompositions of dense arrays, by matrix products."""
