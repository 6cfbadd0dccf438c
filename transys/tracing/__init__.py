"""Turn a user's Python function into equations. Trusted.

The equations, a ``Graph``, are the model: every proof is about them. This folder argues that they
are also what the function computes, up to round-off, and refuses a function for which the argument
fails.

Python itself runs the function, on *symbols* that record what is done to them. Where it asks
whether a condition holds, it is run again for the other answer. Take any point, and the run whose
answers are that point's. It does to the symbols just what a call on the point does to its numbers,
provided that:

1. *A symbol acts as its number does.* It has the number's type, since two comparisons add up to 2
   in Python and to True in NumPy, and it raises where the number would (``symbols``, ``arrays``).
2. *A library means the same.* A function that is given a symbol is replaced by a model of it
   (``models``, ``interpolators``). One with no model is traced in its turn if it is NumPy's or
   SciPy's own Python, and otherwise gets plain numbers only (``libraries``).
3. *Nothing else goes in or out.* The function runs in a copy of all that it can reach, in which
   random generators, clocks and files refuse to be used. The copy must be unchanged after every
   run, so each call of the function finds what the first did (``copying``).
4. *No failure is hidden.* A refusal stands even if the function catches it. So does any exception
   that numbers might not have raised, and any of the user's code that ran uncopied (``paths``).
5. *Round-off decides no branch of a given input.* An input of a finite set that lies on the edge
   of a branch is traced with its own numbers, so Python decides it (``functions``).

Where a result on the way is NaN or overflows, the equations may differ from the function, but their
enclosure is undefined there, so nothing is proved. The sign of a zero may differ too, so an
enclosure allows both.

The argument has gaps. Code can tell a symbol from a number with ``is``, or by reading text that it
also prints. The copy of a set may be in another order. Compiled code may keep a memory that no copy
shows. So the equations are then held against the function, on thousands of points and on both sides
of each branch (``comparison``). That is a test, and no part of any proof.

It may import ``support``.
"""
