"""A table of results from anywhere, as a cube.

`roles` finds what each column is, `levels` turns labels into factors, `placing` gives each row its
place, `arrays` fills the cube and `storing` writes it. `results` takes a table through them all.
"""
