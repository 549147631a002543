"""From a user's tables to numbers, and back. Nothing here uses JAX.

A table is read once, and each column's type decides how: text stays text even if it is made of
digits, whole numbers keep every digit, and dates are refused. Only then is it turned into floats.

    read      frames, series, dicts and lists  →  a `Table` of typed `Cells`
    encoder   a `Table`  ⇄  an array of floats, by an `Encoder` that is fitted once
    frames    a `Table`  →  a pandas frame that is safe to open in a spreadsheet

A file has no types, and people have edited it, so it takes a longer way. So does a sheet's frame.

    grids     CSV or .xlsx  →  rows of cells
    pages     those rows, or a frame  →  a `Page`: the header's columns, and each row's number
    columns   a `Page`  →  numbers, levels and ids, by the rules in `spelling`
    write     columns  →  CSV or .xlsx
"""
