"""The rules that steps follow: budgets, back-off, loops, typed answers, delegation. None does I/O."""
