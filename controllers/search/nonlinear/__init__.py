"""Propose a nominal run of a nonlinear plant, and gains that vary along it.

``waypoints`` finds a way through the regions, ``shooting`` makes it a run, and ``reweighting``
and ``descent`` choose its gains by an ``estimate`` of the tube. It may import ``search``, its
``tracking``, and what those may.
"""
