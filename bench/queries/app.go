package main

import (
	"fmt"
	"strings"
	"time"
)

// shop is the sizes of an application's tables.
type shop struct{ accounts, products, purchases int }

func shopAt(s scale) shop {
	return shop{accounts: s.of(500_000), products: s.of(50_000), purchases: s.of(10_000_000)}
}

func appTables(s scale) []table {
	size := shopAt(s)
	return []table{{
		name:    "accounts",
		columns: []string{"id bigint", "email text", "name text", "country text", "plan text"},
		key:     "id",
		indexes: []string{"email"},
		rows: generate(8, size.accounts, func(r random, id int) []row {
			name := r.pick(colours...)
			return []row{{
				number(id), fmt.Sprintf("%s.%d@example.com", name, id), name + " " + r.pick(words...),
				nations[r.IntN(len(nations))].name, r.pick("free", "free", "free", "team", "enterprise"),
			}}
		}),
	}, {
		name:    "products",
		columns: []string{"id bigint", "title text", "category text"},
		key:     "id",
		rows: generate(9, size.products, func(r random, id int) []row {
			return []row{{number(id), r.text(10, 40), r.pick(colours[:20]...)}}
		}),
	}, {
		name: "purchases",
		columns: []string{
			"id bigint", "account_id bigint", "product_id bigint", "status text", "quantity integer", "total decimal(12,2)",
			"created_at timestamptz null", "shipped_at timestamptz null", "note text null",
		},
		key:     "id",
		indexes: []string{"account_id created_at", "product_id total", "created_at", "shipped_at"},
		rows:    generate(10, size.purchases, size.purchase),
	}}
}

// purchase spreads the purchases over 2025, in the order of their keys.
func (s shop) purchase(r random, id int) []row {
	const year = 365 * 24 * time.Hour
	created := time.Date(2025, 1, 1, 0, 0, 0, 0, time.UTC).Add(year / time.Duration(s.purchases) * time.Duration(id-1))
	status, shipped, note := r.pick("new", "paid", "paid", "cancelled"), null, null
	if r.IntN(5) > 0 {
		status = "shipped"
		shipped = created.Add(time.Duration(r.between(3600, 7*24*3600)) * time.Second).Format(time.RFC3339)
	}
	if r.IntN(4) == 0 {
		note = r.text(20, 80)
	}
	quantity := r.between(1, 10)
	return []row{{
		number(id), number(r.between(1, s.accounts)), number(r.between(1, s.products)), status, number(quantity),
		money(quantity * r.between(100, 20_000)), created.Format(time.RFC3339), shipped, note,
	}}
}

// appQueries are what an application's pages and dashboards ask.
func appQueries(s scale) set {
	size := shopAt(s)
	var keys []string
	for i := range 100 {
		keys = append(keys, number(1+i*(size.purchases/100)))
	}
	return set{"app", []query{
		// Each of these reads a few rows with the right plan, and the whole table with a wrong one.
		{name: "by_key", sql: `SELECT * FROM purchases WHERE id = $1`, params: []string{number(size.purchases / 3)}},
		{name: "any_keys", sql: `SELECT * FROM purchases WHERE id = ANY($1)`, params: []string{"{" + strings.Join(keys, ",") + "}"}, unordered: true},
		{name: "filter_limit", sql: `SELECT * FROM purchases WHERE account_id > 0 ORDER BY id LIMIT 3`},
		{name: "max_key", sql: `SELECT max(id) FROM purchases`},
		{name: "nullable_order", sql: `SELECT shipped_at FROM purchases ORDER BY shipped_at LIMIT 10`},
		{name: "newest", sql: `SELECT id, created_at FROM purchases ORDER BY created_at DESC LIMIT 10`},
		{name: "or_indexes", sql: `SELECT * FROM purchases WHERE account_id = 1 OR product_id = 2`, unordered: true},
		{name: "join_constant", sql: `SELECT p.id, p.total, a.name FROM purchases p JOIN accounts a ON a.id = p.account_id WHERE a.id = 3`, unordered: true},
		{name: "keyset_page", sql: `
			SELECT id, created_at, total FROM purchases
			WHERE (created_at, id) > ($1, $2)
			ORDER BY created_at, id LIMIT 50`, params: []string{"2025-07-01 00:00:00+00", "1"}},
		{name: "offset_page", sql: `SELECT id, status, total FROM purchases ORDER BY id DESC LIMIT 50 OFFSET 5000`},
		{name: "account_page", sql: `
			SELECT p.id, p.created_at, p.total, d.title
			FROM purchases p JOIN products d ON d.id = p.product_id
			WHERE p.account_id = $1
			ORDER BY p.created_at DESC LIMIT 10`, params: []string{"42"}},
		{name: "like_prefix", sql: `SELECT id, email FROM accounts WHERE email LIKE 'forest.1%' ORDER BY email LIMIT 20`},
		{name: "covering_index", sql: `
			SELECT product_id, count(*), sum(total) FROM purchases
			WHERE product_id BETWEEN 1 AND 100
			GROUP BY product_id ORDER BY product_id`},
		{name: "distinct_on", sql: `
			SELECT DISTINCT ON (account_id) account_id, id, created_at, total FROM purchases
			WHERE account_id <= 500
			ORDER BY account_id, created_at DESC`},
		{name: "lateral_top_n", sql: `
			SELECT a.id, a.name, p.created_at, p.total
			FROM accounts a, LATERAL (
				SELECT created_at, total FROM purchases WHERE account_id = a.id ORDER BY created_at DESC LIMIT 3) p
			WHERE a.id <= 200
			ORDER BY a.id, p.created_at`},
		{name: "window", sql: `
			SELECT id, sum(total) OVER (PARTITION BY account_id ORDER BY created_at), rank() OVER (PARTITION BY account_id ORDER BY total DESC)
			FROM purchases WHERE account_id <= 500
			ORDER BY id`},

		// These read much of a table, whatever the plan.
		{name: "scan_count", sql: `SELECT count(*) FROM purchases`},
		{name: "scan_filter", sql: `SELECT count(*), sum(total) FROM purchases WHERE quantity > 7 AND status = 'paid'`},
		{name: "scan_like", sql: `SELECT count(*) FROM purchases WHERE note LIKE '%special requests%'`},
		{name: "scan_group", sql: `SELECT status, count(*), avg(total), max(created_at) FROM purchases GROUP BY status ORDER BY status`},
		{name: "scan_top_n", sql: `SELECT id, total FROM purchases ORDER BY total DESC, id LIMIT 10`},
		{name: "export", sql: `SELECT * FROM purchases WHERE id <= $1 ORDER BY id`, params: []string{number(size.purchases / 20)}},
		{name: "daily_revenue", sql: `
			SELECT date_trunc('day', created_at) AS day, count(DISTINCT account_id), sum(total) FILTER (WHERE status <> 'cancelled')
			FROM purchases WHERE created_at >= '2025-12-01'
			GROUP BY 1 ORDER BY 1`},
		{name: "join_group", sql: `
			SELECT a.country, d.category, sum(p.total)
			FROM purchases p JOIN accounts a ON a.id = p.account_id JOIN products d ON d.id = p.product_id
			WHERE a.plan = 'enterprise'
			GROUP BY 1, 2 ORDER BY 1, 2`},
		{name: "not_exists", sql: `
			SELECT plan, count(*) FROM accounts a
			WHERE NOT EXISTS (SELECT 1 FROM purchases p WHERE p.account_id = a.id AND p.created_at >= '2025-12-01')
			GROUP BY plan ORDER BY plan`},
		{name: "cte", sql: `
			WITH spent AS (SELECT account_id, sum(total) AS total FROM purchases WHERE created_at >= '2025-10-01' GROUP BY account_id)
			SELECT a.email, s.total FROM spent s JOIN accounts a ON a.id = s.account_id
			WHERE s.total > 2 * (SELECT avg(total) FROM spent)
			ORDER BY s.total DESC, a.email LIMIT 20`},
	}}
}
