"""Many scenarios of one case.

`job` solves one scenario and `workers` spreads a job over processes. `many` feeds it from arrays; `sweep`
feeds it from one of the `plans`, and its results go to the Parquet `store`.
"""

from opf.scenarios.many import solve_many

__all__ = ["solve_many"]
