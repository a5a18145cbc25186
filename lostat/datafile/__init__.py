"""Reading columns of numbers from a file as people save it. What is ambiguous is refused.

The steps: `sources` turns bytes into rows, with `delimited` for text and `workbooks` for Excel;
`layout` finds the header and the data among the rows; `columns` picks columns, which `spelling`
turns into numbers.
"""
