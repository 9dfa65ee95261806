"""The sparse factor of the normal equations.

`structure` and `schedule` analyse a pattern, in NumPy. `elements` forms the pieces of the Schur complement,
in the `bases` that keep them accurate, and `factor` eliminates them.
"""
