"""Propose a nominal run of a nonlinear plant, and gains that vary along it.

``waypoints`` finds a way through the regions, ``shooting`` makes it a run, and ``reweighting``
chooses its gains. It may import ``search``, its ``tracking``, and what those may.
"""
