"""Creates and measures the peers' databases, and drops them when standard input closes."""

import json
import os
import sys
from urllib.parse import urlsplit

import psycopg
from psycopg.sql import SQL, Identifier

_SETTINGS = ["server_version", "fsync", "synchronous_commit", "wal_sync_method", "data_directory"]
_SIZES = """
    SELECT sum(pg_total_relation_size(relid))::bigint, (pg_current_wal_lsn() - '0/0')::bigint
    FROM pg_stat_user_tables
"""


def database_url(name: str) -> str:
    url = urlsplit(os.environ["BENCH_POSTGRES_URL"])
    return f"postgresql://{url.netloc}/{name}{'?' if url.query else ''}{url.query}"


def _measure(name: str) -> dict[str, int]:
    with psycopg.connect(database_url(name)) as connection:
        stored, logged = connection.execute(_SIZES).fetchone()
    return {"stored": stored, "logged": logged}


def main() -> None:
    try:
        admin = psycopg.connect(os.environ["BENCH_POSTGRES_URL"], autocommit=True, connect_timeout=10)
    except psycopg.Error as error:
        sys.exit(f"The durable peers need PostgreSQL at BENCH_POSTGRES_URL: {error}")
    settings = admin.execute("SELECT name, setting FROM pg_settings WHERE name = ANY(%s)", [_SETTINGS])
    print(json.dumps(dict(settings.fetchall())), flush=True)
    created = []
    try:
        for action, name in map(json.loads, sys.stdin):
            if action == "create":
                admin.execute(SQL("CREATE DATABASE {}").format(Identifier(name)))
                created.append(name)
            print(json.dumps(_measure(name)), flush=True)
    finally:
        for name in created:
            admin.execute(SQL("DROP DATABASE {} WITH (FORCE)").format(Identifier(name)))


if __name__ == "__main__":
    main()
