"""An SDP restricted to the factor-width cone, as a problem over many small blocks."""
