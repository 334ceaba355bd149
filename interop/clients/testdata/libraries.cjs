// Lists, reflects and queries the tables through the library that the argument names.
// The connection comes from the environment.

const { deepStrictEqual: expect, match } = require("node:assert");
const { execFileSync } = require("node:child_process");
const fs = require("node:fs");
const path = require("node:path");

const { PGUSER, PGPASSWORD, PGHOST, PGPORT, PGDATABASE, NODE_PATH, HOME } = process.env;
const url = `postgres://${PGUSER}:${encodeURIComponent(PGPASSWORD)}@${PGHOST}:${PGPORT}/${PGDATABASE}`;

const tables = ["_dead_letters", `it's "odd"; --`, "kinds", "orders", "products", "stock"];
const kettle = {
  id: "1",
  name: "kettle",
  price: "29.99",
  tags: ["kitchen", "steel"],
  details: { watts: 2000 },
  added: new Date("2026-01-31T08:00Z"),
};
const columns = Object.keys(kettle);
const listTables = "SELECT table_name AS name FROM information_schema.tables WHERE table_schema = 'public' ORDER BY 1";
const listColumns = "SELECT attname AS name FROM pg_attribute WHERE attrelid = $1::regclass AND attnum > 0 ORDER BY attnum";
const byIDs = "SELECT name FROM products WHERE id = ANY($1) ORDER BY id";
const names = (rows) => Array.from(rows, (row) => row.name);

const libraries = {
  async pg() {
    const pool = new (require("pg").Pool)();
    expect(names((await pool.query(listTables)).rows), tables);
    expect(names((await pool.query(listColumns, ["products"])).rows), columns);
    expect(names((await pool.query(byIDs, [[1, 3]])).rows), ["kettle", "lamp"]);
    expect((await pool.query("SELECT * FROM products WHERE name = $1", ["kettle"])).rows, [kettle]);
    await pool.end();
  },

  async postgres() {
    const sql = (await import(require.resolve("postgres"))).default();
    expect(names(await sql.unsafe(listTables)), tables);
    expect(names(await sql.unsafe(listColumns, ["products"])), columns);
    expect(names(await sql`SELECT name FROM products WHERE id = ANY(${[1, 3]}) ORDER BY id`), ["kettle", "lamp"]);
    const rows = await sql.begin((tx) => tx.savepoint((inner) => inner`SELECT * FROM products WHERE name = ${"kettle"}`));
    expect([...rows], [kettle]);
    await sql.end();
  },

  async knex() {
    const knex = require("knex")({ client: "pg", connection: url });
    expect([await knex.schema.hasTable("products"), await knex.schema.hasTable("missing")], [true, false]);
    expect(await knex.schema.hasColumn("products", "price"), true);
    const info = await knex("products").columnInfo();
    expect(Object.keys(info), columns);
    expect(info.name, { type: "character varying", maxLength: 40, nullable: false, defaultValue: null });
    expect(await knex("products").whereRaw("id = ANY(?)", [[1, 3]]).orderBy("id").pluck("name"), ["kettle", "lamp"]);
    expect(await knex.transaction((tx) => tx("products").where({ name: "kettle" }).first()), kettle);
    expect(await knex.withSchema("inventory").from("stock").pluck("amount"), [7]);
    await knex.destroy();
  },

  async sequelize() {
    const { Sequelize, DataTypes, Op } = require("sequelize");
    const db = new Sequelize(url);
    await db.authenticate();
    const schema = db.getQueryInterface();
    expect((await schema.showAllTables()).sort(), tables);
    const described = await schema.describeTable("products");
    expect(Object.keys(described).sort(), [...columns].sort());
    expect([described.id.primaryKey, described.name.type, described.name.allowNull], [true, "CHARACTER VARYING(40)", false]);
    const indexes = await schema.showIndex("products");
    expect(indexes.map((i) => `${i.name} ${i.fields[0].attribute}`), ["by_name name", "products_pkey id"]);
    const Product = db.define("product", { name: DataTypes.STRING, details: DataTypes.JSONB }, { timestamps: false });
    expect(names(await Product.findAll({ where: { name: { [Op.like]: { [Op.any]: ["k%", "l%"] } } }, order: ["id"] })), ["kettle", "lamp"]);
    expect(names(await Product.findAll({ where: { details: { watts: 2000 } } })), ["kettle"]);
    expect(names(await db.query(byIDs, { bind: [[2]], type: "SELECT" })), ["mug"]);
    await db.close();
  },

  async drizzle() {
    const kit = path.join(NODE_PATH, "drizzle-kit/bin.cjs");
    const plainNames = "--tablesFilter=!it*"; // drizzle-kit does not double the quotes in a name
    execFileSync("node", [kit, "pull", "--dialect=postgresql", `--url=${url}`, "--out=pulled", plainNames], { cwd: HOME, stdio: "inherit" });
    const pulled = fs.readFileSync(path.join(HOME, "pulled/schema.ts"), "utf8");
    for (const line of [/pgTable\("products"/, /name: varchar\(\{ length: 40 \}\).notNull\(\)/, /tags: text\(\).array\(\)/, /uniqueIndex\("by_name"\)/]) {
      match(pulled, line);
    }

    const { sql, eq } = require("drizzle-orm");
    const { pgTable, bigint, text, jsonb } = require("drizzle-orm/pg-core");
    const products = pgTable("products", { id: bigint({ mode: "number" }), name: text(), tags: text().array(), details: jsonb() });
    const db = require("drizzle-orm/node-postgres").drizzle(url);
    const chosen = sql`${products.id} = ANY(${sql.param([1, 3])})`;
    expect(names(await db.select().from(products).where(chosen).orderBy(products.id)), ["kettle", "lamp"]);
    const rows = await db.transaction((tx) => tx.select().from(products).where(eq(products.name, "kettle")));
    expect(rows, [{ id: 1, name: "kettle", tags: kettle.tags, details: kettle.details }]);
    await db.$client.end();
  },
};

libraries[process.argv[2]]();
