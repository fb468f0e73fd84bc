"""The runtime, the SIMD layer, and the compiled loops that several backends share."""
