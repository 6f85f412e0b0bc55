"""How large and how intricate a case may be. A 70,000-bus case needs a fifth of each at most."""

FILE_BYTES = 200 * 2**20  # of a file, and of its contents once decompressed
ELEMENTS = 20_000_000  # of one matrix, and of all that a .m file writes out
NESTING = 40  # of brackets, signs, `if` blocks, structs and cells
TOKENS = 2_000_000  # of a .m file, where a row of plain numbers counts as one
WORK = 200_000_000  # elements that all the statements of a .m file may compute or copy
