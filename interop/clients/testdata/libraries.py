"""Lists, reflects and queries the tables through the library that the argument names.

The connection comes from the environment. A library is imported by name where it is used: loading it takes
most of a test's time, and most have no types for mypy.
"""

import asyncio
import datetime as dt
import io
import os
import sys
from decimal import Decimal
from importlib import import_module
from urllib.parse import quote

URL = "postgresql://{PGUSER}:{password}@{PGHOST}:{PGPORT}/{PGDATABASE}".format(
    password=quote(os.environ["PGPASSWORD"]), **os.environ
)
TABLES = ["_dead_letters", 'it\'s "odd"; --', "kinds", "orders", "products", "stock"]
COLUMNS = ["id", "name", "price", "tags", "details", "added"]
KETTLE = (
    1,
    "kettle",
    Decimal("29.99"),
    ["kitchen", "steel"],
    {"watts": 2000},
    dt.datetime(2026, 1, 31, 8, tzinfo=dt.UTC),
)
LIST_TABLES = "SELECT table_name FROM information_schema.tables WHERE table_schema = 'public' ORDER BY 1"
LIST_COLUMNS = "SELECT column_name FROM information_schema.columns WHERE table_name = {} ORDER BY ordinal_position"
BY_IDS = "SELECT name FROM products WHERE id = ANY({}) ORDER BY id"


def expect(got: object, want: object) -> None:
    if got != want:
        raise AssertionError(f"got {got!r}, want {want!r}")


def db_api(module: str) -> None:
    conn = import_module(module).connect()
    cursor = conn.cursor()

    def column(query: str, *params: object) -> list[object]:
        cursor.execute(query, params or None)
        return [row[0] for row in cursor.fetchall()]

    expect(column(LIST_TABLES), TABLES)
    expect(column(LIST_COLUMNS.format("%s"), "products"), COLUMNS)
    expect(column(BY_IDS.format("%s"), [1, 3]), ["kettle", "lamp"])
    expect(column("SELECT amount FROM inventory.stock"), [7])
    cursor.execute("SELECT * FROM products WHERE name = %s", ("kettle",))
    expect(cursor.fetchone(), KETTLE)
    with conn.cursor("on_the_server") as named:
        named.execute("SELECT id FROM products WHERE price > %s ORDER BY id", (1,))
        expect((named.fetchmany(2), named.fetchall()), ([(1,), (2,)], [(3,)]))
    conn.close()


def psycopg2() -> None:
    db_api("psycopg2")


def psycopg() -> None:
    db_api("psycopg")
    with import_module("psycopg").connect() as conn:
        info = import_module("psycopg.types").TypeInfo.fetch(conn, "jsonb")
        expect((info.oid, info.array_oid), (3802, 3807))


def asyncpg() -> None:
    async def use() -> None:
        async with import_module("asyncpg").create_pool() as pool:
            expect([row[0] for row in await pool.fetch(LIST_TABLES)], TABLES)
            expect([row[0] for row in await pool.fetch(LIST_COLUMNS.format("$1"), "products")], COLUMNS)
            expect([row[0] for row in await pool.fetch(BY_IDS.format("$1"), [1, 3])], ["kettle", "lamp"])
            row = await pool.fetchrow("SELECT * FROM products WHERE name = $1", "kettle")
            expect((*row[:4], row["added"]), (*KETTLE[:4], KETTLE[5]))
            async with pool.acquire() as conn, conn.transaction(), conn.transaction():
                expect([row[0] async for row in conn.cursor("SELECT id FROM products ORDER BY id")], [1, 2, 3])

    asyncio.run(use())


def sqlalchemy() -> None:
    sa = import_module("sqlalchemy")
    for driver in ("psycopg2", "psycopg"):
        engine = sa.create_engine(f"postgresql+{driver}://")
        inspector = sa.inspect(engine)
        expect(sorted(inspector.get_table_names()), TABLES)
        expect(inspector.get_schema_names(), ["information_schema", "inventory", "public"])
        expect(
            [(str(c["type"]), c["nullable"], c["default"]) for c in inspector.get_columns("products")],
            [
                ("BIGINT", False, None),
                ("VARCHAR(40)", False, None),
                ("NUMERIC(12, 2)", True, "0"),
                ("ARRAY", True, None),
                ("JSONB", True, None),
                ("TIMESTAMP", True, None),
            ],
        )
        expect(inspector.get_pk_constraint("products")["constrained_columns"], ["id"])
        indexes = inspector.get_indexes("products")
        expect([(i["name"], i["column_names"], i["unique"]) for i in indexes], [("by_name", ["name"], True)])
        expect([c["sqltext"] for c in inspector.get_check_constraints("products")], ["price >= 0"])

        metadata = sa.MetaData()
        metadata.reflect(engine)
        products = metadata.tables["products"]
        stock = sa.Table("stock", metadata, schema="inventory", autoload_with=engine)
        with engine.connect() as conn:
            expect(
                tuple(conn.execute(products.select().where(products.c.details["watts"].as_integer() > 1)).one()), KETTLE
            )
            by_ids = sa.select(products.c.name).where(products.c.id == sa.any_([1, 3])).order_by(products.c.id)
            expect(conn.scalars(by_ids).all(), ["kettle", "lamp"])
            expect(conn.scalars(sa.select(stock.c.amount)).all(), [7])


def pandas() -> None:
    pd = import_module("pandas")
    frame = pd.read_sql_table("products", URL)
    expect((list(frame.columns), list(frame["price"])), (COLUMNS, [29.99, 4.5, 15.0]))
    expect(list(pd.read_sql(BY_IDS.format("%(ids)s"), URL, params={"ids": [1, 3]})["name"]), ["kettle", "lamp"])
    expect(list(pd.read_sql(LIST_TABLES, URL)["table_name"]), TABLES)


def django() -> None:
    database = {"ENGINE": "django.db.backends.postgresql", "NAME": os.environ["PGDATABASE"]}
    import_module("django.conf").settings.configure(DATABASES={"default": database})
    import_module("django").setup()
    db = import_module("django.db")
    models = import_module("django.db.models")
    expect(db.connection.introspection.table_names(), TABLES)

    written = io.StringIO()
    plain = [name for name in TABLES if '"' not in name]  # Django does not double the quotes in a name
    import_module("django.core.management").call_command("inspectdb", *plain, stdout=written)
    source = written.getvalue()
    expect("Unable to inspect" not in source or source, True)
    for line in (
        "id = models.BigIntegerField(primary_key=True)",
        "name = models.CharField(unique=True, max_length=40)",
        "price = models.DecimalField(max_digits=12, decimal_places=2, blank=True, null=True)",
        "details = models.JSONField(blank=True, null=True)",
    ):
        expect(line in source or source, True)

    fields = {
        "id": models.BigIntegerField(primary_key=True),
        "name": models.CharField(max_length=40),
        "details": models.JSONField(),
        "added": models.DateTimeField(),
    }
    meta = type("Meta", (), {"app_label": "shop", "db_table": "products"})
    products = models.base.ModelBase(
        "Product", (models.Model,), {**fields, "Meta": meta, "__module__": __name__}
    ).objects
    expect(products.get(details__watts=2000).details, KETTLE[4])
    expect([p.name for p in products.filter(id__in=[1, 3]).order_by("id").iterator()], ["kettle", "lamp"])
    expect([p.name for p in products.raw("SELECT * FROM products WHERE id = ANY(%s)", [[2]])], ["mug"])
    with db.transaction.atomic(), db.transaction.atomic():
        expect(products.filter(name__icontains="M", added__month=2).count(), 1)


def adbc() -> None:
    with import_module("adbc_driver_postgresql.dbapi").connect(URL) as conn, conn.cursor() as cursor:
        (database,) = conn.adbc_get_objects(db_schema_filter="public").read_all().to_pylist()
        tables = {t["table_name"]: t for t in database["catalog_db_schemas"][0]["db_schema_tables"]}
        expect(sorted(tables), TABLES)
        expect([c["column_name"] for c in tables["products"]["table_columns"]], COLUMNS)
        constraints = tables["products"]["table_constraints"]
        expect(sorted(c["constraint_type"] for c in constraints), ["CHECK", "PRIMARY KEY"])
        expect(conn.adbc_get_table_schema("products").names, COLUMNS)
        cursor.execute("SELECT id, tags, added FROM products ORDER BY id")
        expect(cursor.fetch_arrow_table().to_pylist()[0], {"id": 1, "tags": KETTLE[3], "added": KETTLE[5]})
        cursor.execute(BY_IDS.format("$1"), ([1, 3],))
        expect(cursor.fetchall(), [("kettle",), ("lamp",)])


def connectorx() -> None:
    read = import_module("connectorx").read_sql
    expect(list(read(URL, LIST_TABLES)["table_name"]), TABLES)
    arrow = read(URL, "SELECT * FROM products", return_type="arrow")
    expect((arrow.column_names, arrow["tags"][0].as_py()), (COLUMNS, KETTLE[3]))
    frame = read(URL, "SELECT id, price, details, added FROM products", partition_on="id", partition_num=2)
    expect(sorted(frame["price"]), [4.5, 15.0, 29.99])
    expect(list(read(URL, BY_IDS.format("'{1,3}'"))["name"]), ["kettle", "lamp"])  # it has no parameters


def pgcli() -> None:
    """Does what pgcli does behind its prompt: the queries for completion, and some commands."""
    session = import_module("pgcli.pgexecute").PGExecute(os.environ["PGDATABASE"])
    expect(session.search_path(), ["pg_catalog", "public"])
    expect(session.databases(), ["shop"])
    expect("inventory" in session.schemata(), True)
    expect([name for schema, name in session.tables() if schema == "public"], TABLES)
    expect([column[2] for column in session.table_columns() if column[1] == "products"], COLUMNS)
    expect(("inventory", "stock") in session.views(), True)
    expect([column[2] for column in session.view_columns() if column[1] == "stock"], ["id", "amount"])
    expect((list(session.foreignkeys()), list(session.datatypes())), ([], []))
    expect("lower" in {f.func_name for f in session.functions()}, True)

    special = import_module("pgspecial.main").PGSpecial()

    def column(command: str, at: int) -> list[object]:
        return [row[at] for result in session.run(command, special) for row in result[1]]

    expect(column(r"\dt", 1), TABLES)
    expect(column(r"\d products", 0), COLUMNS)
    expect(column(BY_IDS.format("'{1,3}'"), 0), ["kettle", "lamp"])


if __name__ == "__main__":
    globals()[sys.argv[1]]()
