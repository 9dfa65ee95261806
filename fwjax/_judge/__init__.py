"""What a status means. Every method and every reformulation gets its statuses from here.

`quality` measures a point, `rays` tests certificates of infeasibility, and `verdict` gives the status.
"""
