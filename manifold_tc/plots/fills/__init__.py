"""One figure of what a fit fills, in the form that suits the data.

`view.py` fetches the values, `roles.py` says what the modes stand for, and `figure.py` chooses
among the forms in `series.py`, `maps.py` and `points.py`.
"""
