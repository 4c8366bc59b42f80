"""Laws that every model keeps. They need no oracle, and so check models that no reference has.

`recipes` has the choices that make a small model, and `cases` builds one. The laws are in
`invariance`, `nesting`, `rows`, `questions`, `posterior` and `probabilities`. `checking` applies
them, and ``python -m tests.laws --minutes 60`` does so on new seeds.
"""
