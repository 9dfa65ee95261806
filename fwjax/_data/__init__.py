"""Problems, solutions and the constraint operator: data, with no linear system."""
