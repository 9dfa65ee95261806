"""One file a cone, and the factor-width cone with its barrier."""
