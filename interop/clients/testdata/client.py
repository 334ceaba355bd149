"""Uses the server through psycopg 3. The connection comes from the environment."""

import datetime as dt
import uuid
from decimal import Decimal

import psycopg
from psycopg import errors, sql
from psycopg.types.json import Json, Jsonb

HOSTILE = "x'); DELETE FROM orders; -- \\ %s $1 \"\u202e𝄞\n"
ROW = (
    True,
    -32768,
    7,
    2**63 - 1,
    0.5,
    1e-100,
    Decimal("-1234567.000100"),
    HOSTILE,
    b"\x00\xff'",
    uuid.UUID(int=255),
    dt.date(1969, 12, 31),
    dt.time(23, 59, 59, 999999),
    dt.datetime.fromisoformat("2026-01-31T08:00:00.000001"),
    dt.datetime.fromisoformat("2026-01-31T08:00:00+05:30"),
)


def expect(got: object, want: object) -> None:
    if got != want:
        raise AssertionError(f"got {got!r}, want {want!r}")


def every_type(conn: psycopg.Connection) -> None:
    doc = {"a": [1, None, HOSTILE]}
    for placeholder, wrapped in (("%s", Json(doc)), ("%t", Json(doc)), ("%b", Jsonb(doc))):
        conn.execute(f"INSERT INTO kinds VALUES ({', '.join([placeholder] * 15)})", (*ROW, wrapped))
        for binary in (False, True):
            expect(conn.execute("SELECT * FROM kinds", binary=binary).fetchall(), [(*ROW, doc)])
        conn.rollback()


def odd_names(conn: psycopg.Connection) -> None:
    insert = sql.SQL("INSERT INTO {} VALUES (%s) RETURNING *").format(sql.Identifier("public", 'it\'s "odd"; --'))
    cursor = conn.execute(insert, (HOSTILE,))
    expect([column.name for column in cursor.description or []], ["a 'b' \\ c . é"])
    expect(cursor.fetchall(), [(HOSTILE,)])
    conn.rollback()


def sizes(conn: psycopg.Connection) -> None:
    measure = "SELECT reltuples, pg_table_size(oid) >= 0 FROM pg_class WHERE relname = 'products'"
    keep = f"INSERT INTO kinds (single, flag) {measure} RETURNING single, flag"
    expect(conn.execute(measure).fetchone(), (3, True))
    expect(conn.execute(keep).fetchone(), (3, True))
    conn.commit()
    with psycopg.connect(autocommit=True) as other:
        expect(other.execute(keep).fetchone(), (3, True))


def transactions(conn: psycopg.Connection) -> None:
    conn.cursor().executemany("INSERT INTO orders (id, total) VALUES (%s, %s)", [(i, Decimal(i)) for i in range(10)])
    conn.commit()
    for i in range(10):  # enough for psycopg to prepare it
        expect(conn.execute("SELECT total FROM orders WHERE id = %s", (i,)).fetchone(), (Decimal(i),))
    try:
        conn.execute("INSERT INTO orders (id) VALUES (1)")
    except errors.UniqueViolation:
        conn.rollback()
    else:
        raise AssertionError("a second row with one key was accepted")

    conn.read_only = True
    expect(conn.execute("SELECT count(*) FROM orders").fetchone(), (10,))
    with psycopg.connect(autocommit=True) as other:
        expect(other.execute("DELETE FROM orders").rowcount, 10)
    expect(conn.execute("SELECT count(*) FROM orders").fetchone(), (0,))  # READ COMMITTED


if __name__ == "__main__":
    with psycopg.connect() as connection:
        every_type(connection)
        odd_names(connection)
        sizes(connection)
        transactions(connection)
