package upstream

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/internal/value"
)

func TestPostgresKeys(t *testing.T) {
	r := newPostgresRig(t)
	r.fill()
	r.exec(`CREATE EXTENSION citext; CREATE TYPE mood AS ENUM ('z', 'a', 'm'); CREATE DOMAIN feeling AS mood`)
	const mood = "(ARRAY['z', 'a', 'm'])[n % 3 + 1]::mood"
	for i, key := range [][2]string{
		{"a bigint", "9223372036854775807 - n"},
		{"a citext", "CASE WHEN n % 2 = 0 THEN upper(md5(n::text)) ELSE md5(n::text) END"},
		{`a varchar(40) COLLATE "en-x-icu"`, "CASE WHEN n % 2 = 0 THEN upper(md5(n::text)) ELSE md5(n::text) END"},
		{"a char(8)", "n"},
		{"a real", "n / 7.0"},
		{"a float8", "CASE n WHEN 0 THEN 'NaN' ELSE 1 / n::float8 END"},
		{"a numeric", "n / 7.0"},
		{"a money", "n / 100.0"},
		{"a bytea", "int4send(n)"},
		{"a uuid", "md5(n::text)::uuid"},
		{"a bit(12)", "n::bit(12)"},
		{"a inet", "'10.0.0.0'::inet + n"},
		{"a timestamptz", "'0001-01-01Z'::timestamptz + (n - 200) * interval '1 day 0.000001 s'"},
		{"a interval", "(n - 200) * interval '1 month -1 day 0.000001 s'"},
		{"a jsonb", "jsonb_build_array(n)"},
		{"a mood, b int", mood + ", n"},
		{"a feeling, b citext, c date", mood + ", chr(65 + n % 2 * 33), '2020-01-01'::date + n"},
		{"a boolean, b int", "n % 2 = 0, n"},
	} {
		name := fmt.Sprint("keyed", i)
		columns := strings.Join([]string{"a", "b", "c"}[:strings.Count(key[0], ",")+1], ", ")
		r.exec(fmt.Sprintf("CREATE TABLE %s (%s, PRIMARY KEY (%s)); INSERT INTO %[1]s SELECT %[4]s FROM numbers WHERE n < 500", name, key[0], columns, key[1]))
		t.Log(name, key[0])
		r.mustPage(name, 500)
	}

	r.exec(`CREATE TABLE "a"".b $1" ("c""; --" mood PRIMARY KEY); INSERT INTO "a"".b $1" VALUES ('a'), ('m')`)
	q := r.all(`a".b $1`)
	r.mustHave(r.find(q, []value.Value{value.NewText("gone")}, []value.Value{value.NewText("m")}), "m")
	r.mustHave(r.find(q, []value.Value{value.NewText("gone")}))
}

func TestPostgresCatalog(t *testing.T) {
	r := newPostgresRig(t)
	r.exec(`CREATE DOMAIN amount AS numeric(8,3); CREATE DOMAIN price AS amount; CREATE TYPE pair AS (a int, b int);
		CREATE TABLE items (gone int, b int, a smallint, cost price, tags text[], two pair, twice int GENERATED ALWAYS AS (b * 2) STORED,
			grid int[][], costs numeric(6,2)[], doc jsonb, raw json, docs jsonb[], places point[],
			PRIMARY KEY (a, b) INCLUDE (cost), UNIQUE (cost));
		ALTER TABLE items DROP gone;
		CREATE UNIQUE INDEX ON items (b) WHERE a > 0; CREATE UNIQUE INDEX ON items (a, abs(b));
		CREATE VIEW seen AS SELECT 1; CREATE TEMP TABLE passing ();
		CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE child () INHERITS (parent);
		INSERT INTO parent VALUES (1); INSERT INTO child VALUES (2);
		CREATE TABLE whole (id int PRIMARY KEY) PARTITION BY RANGE (id);
		CREATE TABLE low PARTITION OF whole FOR VALUES FROM (0) TO (10);
		CREATE TABLE high PARTITION OF whole DEFAULT PARTITION BY HASH (id);
		CREATE TABLE leaf PARTITION OF high FOR VALUES WITH (MODULUS 1, REMAINDER 0);
		INSERT INTO whole VALUES (1), (20); ANALYZE;
		CREATE PUBLICATION p FOR TABLE whole WITH (publish_via_partition_root)`)
	tables, err := r.Tables(t.Context())
	must(t, err)
	var got []string
	for _, table := range tables {
		got = append(got, fmt.Sprintf("%s %v %v rows=%d root=%s %t %t", table.Name, table.Key, table.Unique, table.Rows, table.Root, table.Partitioned, table.ViaRoot))
	}
	for _, c := range r.table("items").Columns {
		got = append(got, fmt.Sprintf("%d %s %s: %s %s", c.Number, c.Name, c.SourceType, c.Type, c.Generated))
	}
	want := []string{
		"public.child [] [] rows=1 root= false false",
		"public.high [id] [[id]] rows=1 root=public.whole true false",
		"public.items [a b] [[a b] [cost]] rows=0 root= false false",
		"public.leaf [id] [[id]] rows=1 root=public.whole false false",
		"public.low [id] [[id]] rows=1 root=public.whole false false",
		"public.parent [id] [[id]] rows=1 root= false false",
		"public.whole [id] [[id]] rows=2 root= true true",
		"2 b integer: integer ", "3 a smallint: smallint ", "4 cost public.price: decimal(8,3) ",
		"5 tags text[]: text[] ", "6 two public.pair: unknown ", "7 twice integer: integer (b * 2)",
		"8 grid integer[]: json ", "9 costs numeric(6,2)[]: decimal(6,2)[] ", "10 doc jsonb: jsonb ", "11 raw json: json ",
		"12 docs jsonb[]: jsonb[] ", "13 places point[]: json ",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got\n%s", strings.Join(got, "\n"))
	}
	if table, err := r.Table(t.Context(), "public.seen"); table != nil || err != nil {
		t.Errorf("a view gives %v, %v", table, err)
	}
	r.mustHave(r.scan(r.all("parent")), "1")
	r.mustHave(r.scan(r.all("whole")), "1", "20")

	for _, step := range []struct {
		statement string
		changes   bool
	}{
		{"DELETE FROM whole", false}, {"VACUUM ANALYZE whole", false}, {"CREATE INDEX ON whole (id)", false},
		{"TRUNCATE leaf", true}, {"ALTER TABLE whole ADD note text", true}, {"ALTER TABLE whole RENAME note TO remark", true},
		{"ALTER TABLE whole ALTER remark TYPE varchar", true}, {"DROP TABLE low", true},
	} {
		before := r.table("whole").Fingerprint
		r.exec(step.statement)
		if changed := r.table("whole").Fingerprint != before; changed != step.changes {
			t.Errorf("%s: the fingerprint changed: %t", step.statement, changed)
		}
	}
}

func TestPostgresIgnoresDefaults(t *testing.T) {
	r := newPostgresRig(t)
	r.exec(`CREATE TABLE kinds (a timestamptz, b date, c interval, d float8, e bytea, f numeric);
		INSERT INTO kinds VALUES ('2020-01-02 03:04Z', '2020-01-02', '-1 month -1 day -1 hour', 0.1::float8 + 0.2, '\x00ff', 'NaN')`)
	for _, setting := range []string{"timezone = 'Asia/Tokyo'", "datestyle = 'SQL, DMY'", "intervalstyle = sql_standard", "extra_float_digits = -3", "bytea_output = escape"} {
		r.exec("ALTER DATABASE " + r.name + " SET " + setting)
	}
	r.Database = open(t, r.url.String()+"&DateStyle=German&default_transaction_read_only=off")
	r.mustHave(r.scan(r.all("kinds")), "2020-01-02T03:04:00Z 2020-01-02 -1 mons -1 days -01:00:00 0.30000000000000004 AP8= NaN")

	db := r.Database.(*postgres)
	_, err := db.texts(t.Context(), "DELETE FROM public.kinds")
	mustFail(t, err, "read-only")
	_, err = db.texts(t.Context(), "SELECT $1::int", argument{value: "s3cret"})
	if !isBadValue(err) || strings.Contains(err.Error(), "s3cret") {
		t.Errorf("got %v", err)
	}
}

func TestPostgresRefusals(t *testing.T) {
	r := newPostgresRig(t)
	r.exec(`CREATE TABLE items (id int PRIMARY KEY, private text); INSERT INTO items VALUES (1, 'x'); GRANT SELECT (id) ON items TO ` + r.name)
	user := r.asUser()
	q := user.all("items")
	if q.Table.Columns[0].Denied || !q.Table.Columns[1].Denied {
		t.Errorf("got %+v", q.Table.Columns)
	}
	ignore := new(collector).visit
	mustFail(t, user.Scan(t.Context(), q, ignore), "permission denied")
	q.Fields = q.Fields[:1]
	user.mustHave(user.scan(q), "1")

	r.exec("SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE usename = '" + r.name + "' AND application_name = 'ingestd'")
	user.mustHave(user.scan(q), "1")

	r.exec("BEGIN; LOCK items")
	user.table("items")
	mustFail(t, user.Scan(t.Context(), q, ignore), "lock timeout")
	r.exec("COMMIT; ALTER TABLE items ENABLE ROW LEVEL SECURITY")
	mustFail(t, user.Scan(t.Context(), q, ignore), "row-level security")
}

func TestPostgresWithoutSlots(t *testing.T) {
	r := newPostgresRig(t)
	before, err := r.Now(t.Context())
	must(t, err)
	r.exec("SET synchronous_commit = off; CREATE TABLE items ()")
	now, err := r.Now(t.Context())
	must(t, err)
	if now.Position <= before.Position || now.Time < before.Time {
		t.Errorf("%+v is followed by %+v", before, now)
	}
	if got, err := r.Delivery(t.Context(), now); got.State != Sent || err != nil {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestSlotDelivery(t *testing.T) {
	done := slot{Name: "done", Reached: 100}
	slow := slot{Name: "slow", Active: true, Reached: 60}
	for _, test := range []struct {
		slots  []slot
		name   string
		state  DeliveryState
		reason string
	}{
		{[]slot{done}, "", Sent, ""},
		{[]slot{done, slow}, "done", Sent, ""},
		{[]slot{done, slow}, "", Behind, `slot "slow" is 40 bytes behind; slot = "NAME"`},
		{[]slot{{Name: "idle"}}, "idle", Behind, `slot "idle" is behind and has no connector`},
		{[]slot{{Hidden: true, Reached: 100}}, "", Sent, ""},
		{[]slot{done, {Hidden: true}}, "", Hidden, "pg_read_all_stats"},
		{[]slot{{Name: "idle"}, {Hidden: true}}, "", Behind, "no connector"},
		{[]slot{{Reached: 90, Written: 90}}, "", Sent, ""},
		{[]slot{{Reached: 80, Written: 90}}, "", Behind, "behind"},
	} {
		got, err := slotDelivery(test.slots, test.name, 100)
		if err != nil || got.State != test.state || !strings.Contains(got.Reason, test.reason) {
			t.Errorf("%+v: got %+v, %v", test, got, err)
		}
	}
	_, err := slotDelivery([]slot{done}, "other", 100)
	mustFail(t, err, `no logical slot "other"`)
}

func TestLastRecordEnd(t *testing.T) {
	const page, segment = 8192, 16 << 20
	for insert, want := range map[uint64]uint64{page + 24: page, page + 40: page + 40, segment + 40: segment, segment + 48: segment + 48} {
		if got := lastRecordEnd(insert, page, segment); got != want {
			t.Errorf("%d: got %d, want %d", insert, got, want)
		}
	}
}
