"""Link prediction and recommendation: sampled negatives, and ranked candidates."""
