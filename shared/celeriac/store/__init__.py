"""All state, in Redis. Only this package knows the keys; lua/lib/base.lua maps them.

Operations are generators that yield Redis commands and do no I/O, so one implementation serves the
blocking `Connection` and the `AsyncConnection`.
"""
