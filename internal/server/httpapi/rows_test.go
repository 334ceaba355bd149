package httpapi

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/value"
)

// walkAll follows the cursors, and calls between after each page.
func (r *rig) walkAll(path string, limit int, between func()) (all []string) {
	r.Helper()
	for cursor := ""; ; between() {
		p := r.get(fmt.Sprintf("%s&limit=%d&cursor=%s", path, limit, cursor)).page()
		if all, cursor = append(all, p.rows()...), p.Next; cursor == "" {
			return all
		}
		if len(p.Rows) != limit || len(all) > 5000 {
			r.Fatalf("%s: a page of %d rows has a next, after %d in all", path, len(p.Rows), len(all))
		}
	}
}

func (r *rig) pagesEqual(path string, limit int, sql string) {
	r.Helper()
	if got, want := r.walkAll(path, limit, func() {}), r.sql(sql).page().rows(); !slices.Equal(got, want) {
		r.Errorf("%s in pages of %d gives\n%s\nand %s gives\n%s", path, limit, got, sql, want)
	}
}

var samplesByType = map[string][]string{
	"boolean":      {"false", "true"},
	"smallint":     {"-32768", "0", "32767"},
	"bigint":       {"-9223372036854775808", "9007199254740993", "9223372036854775807"},
	"real":         {"-Infinity", "0.1", "NaN"},
	"double":       {"-Infinity", "-0", "0", "5e-324", "NaN"},
	"decimal":      {"-Infinity", "1.0", "1.00", "10", "NaN"},
	"decimal(4,2)": {"-1.5", "99.99"},
	"text":         {"", " ", "a\x00b", "null", "é'\"\\"},
	"varchar(2)":   {"", "ab"},
	"bytea":        {"", "AA==", "//8="},
	"uuid":         {"00000000-0000-0000-0000-000000000000", "ffffffff-ffff-ffff-ffff-ffffffffffff"},
	"date":         {"-infinity", "0044-03-15 BC", "2026-01-31", "infinity"},
	"time":         {"00:00:00", "23:59:59.999999"},
	"timestamp":    {"-infinity", "2026-01-31T08:00:00.123456"},
	"timestamptz":  {"-infinity", "12026-01-31T08:00:00Z"},
	"interval":     {"-178956970 years -8 mons -2147483648 days -2562047788:00:54.775808", "-00:00:01", "1 mon", "30 days", "721:00:00"},
	"json":         {`{"a":1,"b":2}`, `{"b":2,"a":1}`, `{"a":2}`, `1.0`, `1`, `10`, `2`, `"s"`, `null`},
	"jsonb":        {`{"a":1,"b":2}`, `{"b":2,"a":1}`, `1.0`, `1`},
	"integer[]":    {"{}", "{NULL}", "{-1}", "{1}", "{1,NULL}", "{1,2}", "{10}"},
	"text[]":       {"{}", `{""}`, `{"a,b"}`, "{a,b}", `{"NULL"}`, "{NULL}"},
	"jsonb[]":      {"{}", "{1}", "{1.0}", "{10}", "{2}", `{"{\"b\":2,\"a\":1}"}`, `{"{\"a\":2}"}`},
}

func TestPagesOfEveryType(t *testing.T) {
	for name, texts := range samplesByType {
		t.Run(name, func(t *testing.T) {
			r := start(t, fmt.Sprintf(`table "t" {
			  column "v" { type = %q }
			  column "n" { type = "int" }
			  index "by_v" { columns = ["v"] }
			}`, name))
			insert := "INSERT INTO t VALUES ($1, $2)"
			if name == "json" || name == "jsonb" {
				insert = "INSERT INTO t VALUES ($1::text::json, $2)"
			}
			for n := range 2 {
				r.sql("INSERT INTO t VALUES (NULL, $1)", n).ok()
				for _, text := range texts {
					r.sql(insert, text, n).ok()
				}
			}
			ordered := "SELECT * FROM t ORDER BY v" + map[string]string{"json": "::text", "jsonb": "::text", "jsonb[]": "::text[]"}[name]
			r.pagesEqual("/v1/tables/t/rows?index=by_v", 1, ordered+", _rowid")
			r.pagesEqual("/v1/tables/t/rows?index=by_v&order=desc", 1, ordered+" DESC NULLS LAST, _rowid DESC")
			for _, text := range texts {
				if got := r.walkAll("/v1/tables/t/rows?index=by_v&key="+url.QueryEscape(text), 1, func() {}); len(got) < 2 {
					t.Errorf("the key %q finds %s", text, got)
				}
			}
		})
	}
}

const grid = `
table "grid" {
  column "p" { type = "int" }
  column "q" { type = "int" }
  column "a" { type = "int" }
  column "b" { type = "int" }
  column "u" { type = "int" }
  primary_key  = ["p", "q"]
  range_filter = "b"
  index "a" { columns = ["a"] }
  index "a_b" { columns = ["a", "b"] }
  index "q" { columns = ["q"] }
  index "p_b" { columns = ["p", "b"] }
  index "a_u" {
    columns = ["a", "u"]
    unique  = true
  }
}
`

// fillGrid gives it the rows with even values of q.
func (r *rig) fillGrid(random *rand.Rand) {
	orNull := func(n int) string { return []string{"NULL", strconv.Itoa(n), strconv.Itoa(n)}[random.IntN(3)] }
	var rows []string
	for i := range 60 {
		rows = append(rows, fmt.Sprintf("(%d, %d, %s, %s, %s)", i%4, i/4*2, orNull(random.IntN(4)), orNull(random.IntN(4)), orNull(i)))
	}
	r.sql("INSERT INTO grid VALUES " + strings.Join(rows, ", ")).ok()
}

var gridOrders = []string{"", "a", "a_b", "q", "p_b", "a_u"}

func TestPagesEqualOneQuery(t *testing.T) {
	r, random := start(t, grid), rand.New(rand.NewPCG(1, 2))
	r.fillGrid(random)
	for range 200 {
		path, own, direction := "/v1/tables/grid/rows?order=", []string{"p", "q"}, []string{"asc", "desc"}[random.IntN(2)]
		path += direction
		if index := gridOrders[random.IntN(len(gridOrders))]; index != "" {
			path, own = path+"&index="+index, strings.Split(index, "_")
		}
		where, fixed := "true", random.IntN(len(own)+1)
		for _, column := range own[:fixed] {
			n := random.IntN(4)
			path, where = fmt.Sprintf("%s&key=%d", path, n), fmt.Sprintf("%s AND %s + 0 = %d", where, column, n)
		}
		for _, b := range bounds {
			if n := random.IntN(4); fixed < len(own) && random.IntN(5) == 0 {
				path, where = fmt.Sprintf("%s&%s=%d", path, b.parameter, n), fmt.Sprintf("%s AND %s + 0 %s %d", where, own[fixed], b.operator, n)
			}
		}
		order := strings.Join(slices.Concat(own, []string{"p", "q", ""}), " + 0 "+direction+", ")
		order = strings.TrimSuffix(strings.Replace(order, ",", " NULLS LAST,", 1), ", ")
		r.pagesEqual(path, 1+random.IntN(6), "SELECT * FROM grid WHERE "+where+" ORDER BY "+order)
	}
}

func TestRowsThatStayAreSeenOnceWhileOthersChange(t *testing.T) {
	r, random := start(t, grid), rand.New(rand.NewPCG(3, 4))
	r.fillGrid(random)
	staying := r.sql("SELECT * FROM grid").page().rows()
	for _, index := range gridOrders {
		for _, direction := range []string{"asc", "desc"} {
			path := strings.TrimSuffix("/v1/tables/grid/rows?order="+direction+"&index="+index, "&index=")
			seen := map[string]int{}
			for _, row := range r.walkAll(path, 3, func() {
				r.sql("DELETE FROM grid WHERE q % 2 = 1").ok() // among them, at times, the row of the cursor
				r.sql("UPSERT INTO grid SELECT p, q + 1, a, b, NULL FROM grid WHERE (p + q) % 5 = $1", random.IntN(5)).ok()
			}) {
				seen[row]++
			}
			for _, row := range staying {
				if seen[row] != 1 {
					t.Errorf("%s gave %s %d times", path, row, seen[row])
				}
			}
		}
	}
}

func TestPagesSeek(t *testing.T) {
	r := start(t, grid)
	table := r.shard.Catalog().Table("grid")
	orders := [][]int{table.Key}
	for _, index := range table.Indexes {
		orders = append(orders, slices.Concat(index.Columns, table.Key))
	}
	for i, order := range orders {
		for _, descending := range []bool{false, true} {
			w := &scan{table: table, order: order, indexed: i > 0, descending: descending}
			for _, s := range append(w.after(slices.Repeat([]value.Value{value.NewInt(1)}, len(order))), w.start()[0]) {
				if len(s) > 0 && s[len(s)-1].operator == isNull {
					continue
				}
				sql, types, params := w.query(s, 10)
				var plan string
				check(r.shard.Run(t.Context(), must(r.shard.Prepare(must(syntax.Parse("EXPLAIN " + sql))[0], types, nil)), params,
					&results{row: func(row []value.Value) error { plan += row[0].Str() + "\n"; return nil }}))
				oneRow := strings.Contains(plan, `a_u where t."a" = $1 AND t."u" = $2`)
				if (strings.Contains(plan, "Sort") || strings.Contains(plan, "residual")) && !oneRow || len(s) > 0 && strings.Contains(plan, "full scan") {
					t.Errorf("%s\n%s", sql, plan)
				}
			}
		}
	}
}

func TestPagesOfAJoinIndex(t *testing.T) {
	r := start(t, notes+grid+`join_index "j" { sql = "SELECT n.body, g.b FROM notes n LEFT JOIN grid g ON g.a = n.id" }`)
	r.fillGrid(rand.New(rand.NewPCG(5, 6)))
	r.sql("INSERT INTO notes VALUES (-1, 'alone'), (1, 'one'), (2, 'two'), (9, 'alone too')").ok()
	const joined = "SELECT n.body, g.b FROM notes n LEFT JOIN grid g ON g.a = n.id "
	r.pagesEqual("/v1/tables/j/rows?order=asc", 1, joined+"ORDER BY n.id, g.p, g.q")
	r.pagesEqual("/v1/tables/j/rows?order=desc", 1, joined+"ORDER BY n.id DESC, g.p DESC, g.q DESC")
}

var hostile = []string{"", " ", "..", "a/b", "%2F", "a&key=b", "'; DELETE FROM t; --", `" OR 1=1 --`, `\`, "$1", "\r\nX-Injected: 1", "\x00", "<script>", "\u2028😀"}

func TestHostileNamesAndValues(t *testing.T) {
	const table, first, second, index = `a/b".c; --?%`, `x" FROM t --`, "Se lect.$1", `i'&=`
	r := start(t, fmt.Sprintf(`table %q {
	  column %[2]q { type = "text" }
	  column %[3]q { type = "text" }
	  primary_key = [%[2]q, %[3]q]
	  index %[4]q { columns = [%[3]q] }
	}`, table, first, second, index))
	path := "/v1/tables/" + url.PathEscape(table)
	for _, text := range hostile {
		r.sql("INSERT INTO "+quote(table)+" VALUES ($1, $2)", text, "+"+text).has(`"affected":1`)
	}
	for _, text := range hostile {
		var row map[string]string
		check(json.Unmarshal([]byte(r.get(path+"/row?"+url.Values{"key": {text, "+" + text}}.Encode()).ok().body), &row))
		if len(row) != 2 || row[first] != text || row[second] != "+"+text {
			t.Errorf("%q came back as %q", text, row)
		}
		r.get(path+"/row?"+url.Values{"key": {text, text}}.Encode()).fails(404, noData)
		r.get("/v1/tables/x"+url.PathEscape(text)+"/rows").fails(404, "42P01")
		r.get(path+"/rows?index="+url.QueryEscape(text)).fails(404, "42704")
	}
	r.pagesEqual(path+"/rows?index="+url.QueryEscape(index), 1, "SELECT * FROM "+quote(table)+" ORDER BY 2")
	r.get(path).ok().has(`"rows":14`)
	r.get("/metrics").ok().has(`ingestd_table_rows{table="a/b\".c; --?%"} 14`)
}

func TestBadRequestsForRows(t *testing.T) {
	r := start(t, notes)
	r.sql("INSERT INTO notes VALUES (1, 'a'), (2, 'b')").ok()
	const rows = "/v1/tables/notes/rows?"
	cursor := "cursor=" + r.get(rows+"limit=1").page().Next
	r.get(rows + cursor).is(`{"rows":[{"id":2,"body":"b"}],"next":null}`)
	for _, query := range []string{
		"limit=0", "limit=10001", "limit=x", "limit=1&limit=2", "order=up", "id=1", "key=1&key=2", "key=1&gt=0", "key=%zz", "key=1;2",
		"cursor=x", cursor + "A", cursor + "&order=desc", cursor + "&index=by_body", cursor + "&gt=0", "wait=t", "wait=t:0:-1",
	} {
		r.get(rows+query).fails(400, "22023")
	}
	r.get(rows+"key=1.5").fails(400, "22P02").has(`for column \"id\"`)
	r.get(rows+"index=by_body&key=%FF").fails(400, "22021")
	r.get("/v1/tables/notes/row").fails(400, "22023")
	r.get("/v1/tables/note").fails(404, "42P01").has("Did you mean")
	r.get("/v2").fails(404, "42704")
	if got := r.get("/v1/sql").fails(405, protocolViolation).header.Get("Allow"); got != "POST" {
		t.Errorf("Allow is %q", got)
	}
}

func TestRowsFollowAChangeOfSchema(t *testing.T) {
	r := start(t, notes)
	r.sql("INSERT INTO notes VALUES (1, 'a')").ok()
	r.get("/v1/tables/notes/row?key=1").is(`{"id":1,"body":"a"}`)
	check(r.shard.Configure(r.load(strings.Replace(notes, "primary_key", "column \"more\" { type = \"int\" }\nprimary_key", 1))))
	r.get("/v1/tables/notes/row?key=1").is(`{"id":1,"body":"a","more":null}`)
}

func FuzzCursor(f *testing.F) {
	w := &scan{order: []int{0, 1}, table: &catalog.Table{Columns: []catalog.Column{{Type: value.Type{Kind: value.Text}}, {Type: value.Type{Kind: value.Decimal}}}}}
	f.Add(w.cursor([]value.Value{value.NewText("a"), {}}))
	f.Add(w.cursor([]value.Value{{}, value.FromString(value.Decimal, "1.50")}))
	f.Fuzz(func(t *testing.T, cursor string) {
		if place, err := w.readCursor(cursor); err == nil && !slices.Equal(must(w.readCursor(w.cursor(place))), place) {
			t.Errorf("the place %q does not survive a cursor", place)
		}
	})
}
