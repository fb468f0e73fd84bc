"""What every reader and writer shares: text, safe writes, limits, contents and forms."""
