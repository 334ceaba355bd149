package pipeline

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/internal/broker/brokertest"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/pipeline/repair"
)

func TestATableWithNoKeyEqualsItsSourceInAnyOrder(t *testing.T) {
	for seed := range uint64(6) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			rng := rand.New(rand.NewPCG(seed, 16))
			s := newSourceModel(newRig(t), []string{"postgresql", "mysql"}[seed%2])
			s.broker = brokertest.Kafka(t, 3, "s.d.t")
			s.partitionOf = func() int32 { return rng.Int32N(3) }
			table := s.create("t", "a:int32", "b:int32")
			table.keyless = true
			row := func() (values []string) {
				for range table.columns {
					values = append(values, []string{"0", "1", "null"}[rng.IntN(3)])
				}
				return values
			}
			s.configure("mirror {}", "")
			for step := range 120 {
				switch {
				case step == 40:
					table.addColumn("c:int32", "null")
				case step == 80:
					table.dropColumn(0)
				case len(table.rows) == 0 || rng.IntN(5) < 2:
					s.insert(table, row()...)
				case rng.IntN(2) == 0:
					s.update(table, rng.IntN(len(table.rows)), row()...)
				default:
					s.remove(table, rng.IntN(len(table.rows)))
				}
				if rng.IntN(60) == 0 {
					s.ingest()
				}
			}
			s.ingest()
			s.expectRows("SELECT * FROM t", table.printed())
			s.expectDrift("t", "")
			s.expectSound()
		})
	}
}

func TestATableWithNoKeyTellsOfARowThatItLacks(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("log", "a:int32")
	s.load(table, []string{"1"}, []string{"-1"}, []string{"2"})
	s.configure(`table = "t"`+"\n"+`where = "a > 0"`, "table \"t\" {\ncolumn \"a\" { type = \"integer\" }\n}")
	s.update(table, 1, "3")
	s.update(table, 0, "-2")
	s.ingest()
	s.expectRows("SELECT * FROM t WHERE a > 0", []string{"2", "3"})
	s.expectDrift("t", "")

	s.query("DELETE FROM t WHERE a = 2")
	s.remove(table, 2)
	s.ingest()
	s.expectDrift("t", "does not have")
	_, err := s.shard.Settle(t.Context(), repair.Settle{Table: "t"}, unreported)
	s.must(err)
	s.expectDrift("t", "")
}

func TestARowThatNeverCameSwallowsNoLaterOne(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	s.broker = brokertest.Kafka(t, 2, "s.d.t")
	table := s.create("t", "a:int32")
	table.keyless = true
	table.rows = [][]string{{"1"}}
	s.remove(table, 0)
	s.insert(table, "1")
	s.configure("mirror {}", "")
	s.ingest()
	s.expectRows("SELECT * FROM t", []string{"1"})
}

func TestARowIsServedWhileAnEarlierEqualOneIsOwed(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	s.broker = brokertest.Kafka(t, 2, "s.d.t")
	table := s.create("t", "a:int32")
	table.keyless = true
	s.configure("mirror {}", "")
	s.insert(table, "1")
	late := s.unsent
	s.unsent = nil
	s.remove(table, 0)
	s.insert(table, "1")
	s.ingest()
	s.expectRows("SELECT * FROM t", []string{"1"})
	s.unsent = late
	s.partitionOf = func() int32 { return 1 }
	s.ingest()
	s.expectRows("SELECT * FROM t", []string{"1"})
}

func TestARowThatNeverCameIsNotOwedAgainWithLaterOnes(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	s.broker = brokertest.Kafka(t, 2, "s.d.t")
	table := s.create("t", "a:int32")
	table.keyless = true
	table.rows = [][]string{{"1"}}
	s.configure("mirror {}", "")
	s.remove(table, 0)
	s.ingest()
	const later = 20 // more than a debt has parts for
	for range later + 1 {
		s.insert(table, "1")
	}
	late := s.unsent
	s.unsent = nil
	for range later {
		s.remove(table, 0)
	}
	s.ingest()
	s.unsent = late
	s.partitionOf = func() int32 { return 1 }
	s.ingest()
	s.expectRows("SELECT * FROM t", []string{"1"})
}

func TestEqualRowsAreToldApartByAReplacedColumn(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("t", "a:int32", "b:string")
	s.load(table, []string{"1", `"x"`}, []string{"1", `"y"`}, []string{"1", `"z"`})
	table.columns[1].name = "c"
	s.remove(table, 2)
	s.configure("mirror { keys = { t = [] } }", "")
	s.ingest()
	s.expectDrift("t", "")
	s.expectRows("SELECT _old_b FROM t", []string{`"x"`, `"y"`})

	table.rows[1][1] = `"Y"` // the column was no mere rename
	s.remove(table, 1)
	s.ingest()
	s.expectDrift("t", "any of several rows")
}

func TestADeclaredTableWithNoKeyCanHaveColumnsOfItsOwn(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("log", "a:int32", "b:int32")
	s.load(table, []string{"1", "1"}, []string{"2", "2"}, []string{"3", "3"})
	s.update(table, 0, "4", "4")
	table.dropColumn(1)
	s.remove(table, 1)
	s.configure(`table = "t"`, `
table "t" {
  column "a" { type = "integer" }
  column "b" { type = "integer" }
  column "seen" {
    type    = "timestamptz"
    default = "now()"
  }
}`)
	s.ingest()
	s.expectRows("SELECT a FROM t WHERE seen IS NOT NULL", table.printed())
	s.expectDrift("t", "")
	s.expectWithheld("INSERT INTO t SELECT * FROM t")
	s.expectSound()
}

func TestARebuildStartsAgainOnceItsTableFindsRows(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("log", "a:int32")
	s.load(table, []string{"1"}, []string{"2"})
	s.remove(table, 0)
	const declared = "table \"t\" {\ncolumn \"a\" { type = \"integer\" }\n}"
	s.configure(`table = "t"`+"\n"+`on_delete = "ignore"`, declared)
	s.ingest()
	s.configure(`table = "t"`, declared)
	if _, err := s.shard.Rebuild(t.Context(), "p", unreported); err == nil || !strings.Contains(err.Error(), "start it again") {
		t.Fatalf("got %v", err)
	}
	_, err := s.shard.Rebuild(t.Context(), "p", unreported)
	s.must(err)
	s.must(s.shard.SwapRebuilt(t.Context(), "p", unreported))
	s.expectRows("SELECT * FROM t", table.printed())
}

func TestColumnsThatMayHaveSwappedNamesAreWithheld(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("t", "id:int32", "a:int32", "b:int32")
	s.load(table, []string{"1", "1", "2"}, []string{"2", "1", "2"})
	table.columns[1].name, table.columns[2].name = "b", "a"
	s.update(table, 0, "1", "1", "2")
	s.configure(`mirror { keys = { t = ["id"] } }`, "")
	s.ingest()
	s.expectRows("SELECT * FROM t", []string{"1", "2"})
	s.expectRows("SELECT _old_a, _old_b FROM t WHERE id = 2", []string{"1 2"})
}

const keysOfRenamed = `keys = { a = ["id"], b = ["id"], a_old = ["id"], a_next = ["id"] }` + "\n"

func TestARenamedTableKeepsItsRowsInAnyOrderAfterItsDDL(t *testing.T) {
	for _, order := range []string{"s.d.a s s.d.b", "s s.d.a s.d.b", "s s.d.b s.d.a", "s.d.b s s.d.a"} {
		t.Run(order, func(t *testing.T) {
			s := newSourceModel(newRig(t), "mysql")
			table := s.create("a", "id:int32", "n:int32", "ssn:string")
			s.load(table, []string{"1", "1", `"x"`}, []string{"2", "2", `"x"`}, []string{"3", "3", `"x"`})
			s.update(table, 0, "1", "10", `"x"`)
			s.ddl("RENAME TABLE a TO b")
			table.name = "b"
			s.update(table, 0, "1", "11", `"x"`)
			s.remove(table, 1)
			s.configure("mirror {\n"+keysOfRenamed+`exclude = ["a.ssn"]`+"\n}", "")
			for topic := range strings.FieldsSeq(order) {
				s.ingest(topic)
			}
			s.expectTables("b")
			s.expectRows("SELECT * FROM b", []string{"1 11", "3 3"})
		})
	}
}

func TestTablesCanSwapTheirNames(t *testing.T) {
	s := newSourceModel(newRig(t), "mysql")
	old, next := s.create("a", "id:int32"), s.create("a_next", "id:int32", "n:int32")
	s.load(old, []string{"1"})
	s.load(next, []string{"2", "2"})
	s.configure("mirror {\n"+keysOfRenamed+"}", "")
	s.ingest()
	s.insert(old, "3")
	s.ddl("RENAME TABLE a TO a_old, a_next TO a")
	again := s.unsent[len(s.unsent)-1]
	old.name, next.name = "a_old", "a"
	s.insert(next, "4", "4")
	s.unsent = append(s.unsent, again)
	s.ingest("s")
	s.ingest()
	s.expectTables("a", "a_old")
	s.expectRows("SELECT * FROM a", next.printed())
	s.expectRows("SELECT * FROM a_old", old.printed())
}

func TestARenameOrADropThatCannotBeFollowedIsADrift(t *testing.T) {
	s := newSourceModel(newRig(t), "mysql")
	table := s.create("a", "id:int32")
	s.load(table, []string{"1"})
	s.ddl("RENAME TABLE a TO b")
	table.name = "b"
	s.insert(table, "2")
	s.configure("mirror {\n"+keysOfRenamed+"}", "")
	s.ingest("s.d.a", "s.d.b")
	s.ingest()
	s.expectDrift("a", "renamed it")
	s.expectDrift("b", "earlier rows")

	s.ddl("DROP TABLE IF EXISTS `b`, c /* generated by server */")
	s.ingest()
	s.expectDrift("b", "dropped")
}

func TestARenamedTableKeepsTheNameThatATriggerUses(t *testing.T) {
	s := newSourceModel(newRig(t), "mysql")
	table := s.create("a", "id:int32")
	s.insert(table, "1")
	s.ddl("ALTER TABLE a RENAME TO b")
	table.name = "b"
	s.insert(table, "2")
	s.configure("mirror {\n"+keysOfRenamed+"}", `
table "audit" {
  column "id" { type = "integer" }
}
trigger "added" {
  table = "a"
  after = "insert"
  sql   = "INSERT INTO audit VALUES (new.id)"
}`)
	s.ingest()
	s.insert(table, "3")
	s.ingest()
	s.expectTables("a", "audit")
	s.expectRows("SELECT * FROM audit", table.printed())
	s.expectLogged(1, "event=config_warning", "keeps its name")
}

func TestTheShardsOfARoutedTopicKeepTheirKeysApart(t *testing.T) {
	s := newSourceModel(newRig(t), "mysql")
	s.broker = brokertest.Kafka(t, 1, "s.all.orders")
	first, second := s.create("orders_1", "id:int32", "n:int32"), s.create("orders_2", "id:int32", "n:int32")
	first.topic, second.topic = "s.all.orders", "s.all.orders"
	s.load(first, []string{"1", "1"}, []string{"2", "1"})
	s.load(second, []string{"1", "2"}, []string{"2", "2"})
	s.update(second, 0, "1", "3")
	s.remove(first, 1)
	other := s.create("items", "id:int32")
	other.topic = first.topic
	s.insert(other, "1")
	s.configure(upstreamBlock("")+"mirror {\nrename = { orders_1 = \"orders\", orders_2 = \"orders\" }\nkeys = { items = [\"id\"] }\n}", "")
	s.ingest()
	s.expectRows("SELECT * FROM items", []string{"1"})
	want := []string{`1 1 "s.d.orders_1"`, `1 3 "s.d.orders_2"`, `2 2 "s.d.orders_2"`}
	s.expectTables("items", "orders")
	s.expectRows("SELECT * FROM orders", want)

	s.query("DELETE FROM orders WHERE n = 3; INSERT INTO orders VALUES (2, 1, 's.d.orders_1')")
	s.expectCompared("orders", true, "1 1 0 2")
	s.expectRows("SELECT * FROM orders", want)
}

func TestTheNamesakesOfARoutedTopicAreMerged(t *testing.T) {
	s := newSourceModel(newRig(t), "mysql")
	s.broker = brokertest.Kafka(t, 1, "s.all")
	table := s.create("t", "id:int32")
	table.topic = "s.all"
	s.insert(table, "1")
	other := s.unsent[0]
	other.key = strings.Replace(other.key, "s.d.t", "s.e.t", 1)
	other.value = strings.Replace(other.value, `"db":"d"`, `"db":"e"`, 1)
	s.unsent = append(s.unsent, other)
	s.configure("mirror {}", "")
	s.ingest()
	s.expectRows("SELECT * FROM t", []string{`1 "s.d.t"`, `1 "s.e.t"`})
}

func TestMergedShardsThatShareAKeyHaveDrifted(t *testing.T) {
	s := newSourceModel(newRig(t), "mysql")
	first, second := s.create("a", "id:int32"), s.create("b", "id:int32")
	s.insert(first, "1")
	s.insert(second, "2")
	s.unsent = append(s.unsent, s.unsent...)
	s.configure("mirror {\n"+keysOfRenamed+`rename = { a = "t", b = "t" }`+"\n}", "")
	s.ingest()
	s.expectDrift("t", "")
	s.insert(first, "2")
	s.ingest()
	s.expectDrift("t", "same key")
}

func TestAHaltedTableHoldsUpNoOthersDDL(t *testing.T) {
	s := newSourceModel(newRig(t), "mysql")
	s.broker = brokertest.Kafka(t, 1, "s", "s.d.a", "s.d.b")
	a, b := s.create("a", "id:int32", "v:string"), s.create("b", "id:int32", "v:int32")
	s.load(a, []string{"1", `"x"`})
	s.load(b, []string{"1", "1"})
	s.configure("mirror {}", "")
	s.ingest()
	a.columns[1].kind = "boolean"
	s.update(a, 0, "1", "true")
	s.deliver()
	s.shard.Ingest(false)
	s.awaitState(func() bool { return s.status().Pipelines[0].Halt != nil })
	s.ddl("ALTER TABLE a ADD n int")
	s.ddl("ALTER TABLE b RENAME COLUMN v TO w")
	s.deliver()
	s.awaitState(func() bool { return s.shard.Catalog().Table("b").Column("w") >= 0 })
}

func TestAColumnThatIsNoLongerExcludedStartsAgainWithheld(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("t", "id:int32", "first:int32")
	s.load(table, []string{"1", "1"}, []string{"2", "2"})
	s.configure(`mirror {
		keys    = { t = ["id"] }
		exclude = ["t.first", "t.later"]
	}`, "")
	table.addColumn("later:int32", "null")
	s.update(table, 0, "1", "1", "1")
	s.ingest()
	s.configure(`mirror { keys = { t = ["id"] } }`, "")
	s.update(table, 1, "2", "2", "2")
	s.ingest()
	s.expectWithheld("SELECT first FROM t")
	s.expectWithheld("SELECT later FROM t")
}

func TestATableThatMayBeARenamedOneExcludesTheSame(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	s.broker = brokertest.Kafka(t, 1, "s.d.t", "s.d.u")
	table := s.create("t", "id:int32", "ssn:int32")
	s.load(table, []string{"1", "7"})
	s.configure(`mirror { exclude = ["t.ssn"] }`, "")
	s.ingest()
	table.name = "u"
	s.update(table, 0, "1", "7")
	s.ingest()
	s.expectRows("SELECT * FROM u", []string{"1"})

	const remedy = `rename = { "d.u" = "u" }`
	s.expectLogged(1, "event=config_warning", strings.ReplaceAll(remedy, `"`, `\"`))
	s.configure("mirror {\nexclude = [\"t.ssn\"]\n"+remedy+"\n}", "")
	s.insert(table, "2", "8")
	s.ingest()
	s.expectWithheld("SELECT ssn FROM u")
}

func TestABadValueHaltsOnlyItsTable(t *testing.T) {
	s := newSourceModel(newRig(t), "mysql")
	s.broker = brokertest.Kafka(t, 1, "s.d.a", "s.d.b")
	bad, good := s.create("a", "id:int32", "n:int32"), s.create("b", "id:int32")
	s.insert(bad, "1", "1.5")
	s.deliver()
	s.configure("mirror {}", "")
	s.shard.Ingest(false)
	s.awaitState(func() bool { return s.status().Pipelines[0].Halt != nil })
	s.insert(good, "1")
	s.deliver()
	s.awaitState(func() bool { return s.shard.Catalog().Table("b") != nil && len(s.query("SELECT * FROM b")) == 1 })
}

func declaredWithName(more string) string {
	return "table \"t\" {\nprimary_key = [\"id\"]\ncolumn \"id\" { type = \"integer\" }\ncolumn \"own\" { type = \"text\" }\n" +
		"column \"name\" {\ntype = \"text\"\n" + more + "\n}\nindex \"by_name\" { columns = [\"name\"] }\n}"
}

func (r *rig) expectWithheld(sql string) {
	r.t.Helper()
	statements, err := syntax.Parse(sql)
	r.must(err)
	if err := r.shard.Exec(r.t.Context(), statements[0], new(printedRows)); sqlerr.CodeOf(err) != sqlerr.NotReady {
		r.t.Fatalf("%s: got %v, want that a column is withheld", sql, err)
	}
}

func TestADeclaredColumnIsWithheldOnceItsFieldVanishes(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("t", "id:int32")
	s.insert(table, "1")
	older := s.unsent
	s.unsent = nil
	table.addColumn("name:string", "null")
	s.insert(table, "2", `"b"`)
	s.unsent = append(s.unsent, older...) // as from another partition
	s.configure(`table = "t"`, declaredWithName(""))
	s.ingest()
	s.expectRows("SELECT * FROM t", []string{"1 null null", `2 null "b"`})

	table.columns[1].name = "title"
	s.insert(table, "3", `"c"`)
	s.ingest()
	s.expectLogged(1, "event=drifted", "pipeline=p", "column=name")
	s.expectRows("SELECT * FROM t", []string{"1 null", "2 null", "3 null"})
	s.expectWithheld("SELECT id FROM t WHERE name = 'c'")

	s.configure(`table = "t"`+"\n"+upstreamBlock(""), declaredWithName(""))
	s.ingest()
	s.expectWithheld("SELECT name FROM t")
	s.configure(`table = "t"`+"\n"+upstreamBlock(""), declaredWithName(`from = "title"`))
	s.ingest()
	s.expectRows("SELECT id FROM t WHERE name = 'c'", []string{"3"})

	s.insert(table, "4", `"d"`)
	table.dropColumn(1)
	s.insert(table, "5")
	s.ingest()
	s.expectWithheld("SELECT name FROM t")
	_, err := s.shard.Settle(t.Context(), repair.Settle{Table: "t", Column: "name"}, unreported)
	s.must(err)
	s.insert(table, "6")
	s.ingest()
	s.expectRows("SELECT name FROM t WHERE id > 3", []string{`"d"`, "null", "null"})
}

func TestAMirrorsTableTakesSettingsOfItsOwn(t *testing.T) {
	s := newSourceModel(newRig(t), "mysql")
	users, audit := s.create("users", "id:string", "email:string", "big:int64"), s.create("audit_1", "id:int32")
	const id = `"00000000-0000-0000-0000-00000000000%d"`
	s.load(users, []string{fmt.Sprintf(id, 1), `"A@x.org"`, "-1"})
	s.load(audit, []string{"1"})
	s.emit(audit, "t", nil, nil)
	s.configure(`
on_truncate = "stop"
mirror {
  keys           = { users = ["id"] }
  exclude_tables = ["audit_*"]
  table "users" {
    column "id" { type = "uuid" }
    column "big" {
      type     = "decimal(20,0)"
      encoding = "unsigned"
    }
    column "domain" {
      type      = "text"
      generated = "split_part(email, '@', 2)"
    }
  }
  index "by_email" {
    table   = "users"
    columns = ["lower(email)"]
  }
  index "by_typo" {
    table   = "users"
    columns = ["emial"]
  }
}`, "")
	s.ingest()
	s.expectTables("users")
	s.expectLogged(1, "[WARN]", "event=config_warning", "emial")

	s.ddl("ALTER TABLE users CHANGE email mail text, ADD n int DEFAULT 4")
	users.columns[1].name = "mail"
	users.addColumn("n:int32", "4")
	s.insert(users, fmt.Sprintf(id, 2), `"b@Y.org"`, "2", "5")
	s.ingest()
	s.expectRows("SELECT * FROM users", []string{
		fmt.Sprintf(id, 1) + ` "A@x.org" "18446744073709551615" 4 "x.org"`,
		fmt.Sprintf(id, 2) + ` "b@Y.org" "2" 5 "Y.org"`,
	})
	const byEmail = "SELECT n FROM users u WHERE lower(u.mail) = 'a@x.org'"
	s.expectRows(byEmail, []string{"4"})
	if plan := strings.Join(s.query("EXPLAIN "+byEmail), "\n"); !strings.Contains(plan, "by_email") {
		t.Errorf("the index is not used:\n%s", plan)
	}
	s.expectRows("SELECT n FROM users WHERE upper(mail) = 'a@x.org'", nil)

	s.ddl("ALTER TABLE users DROP mail")
	users.dropColumn(1)
	s.remove(users, 0)
	s.ingest()
	s.expectRows("SELECT * FROM users", []string{fmt.Sprintf(id, 2) + ` "2" 5`})
	s.expectSound()
}

func TestAMissingSettingOfTheConnectorIsToldOnce(t *testing.T) {
	s := newSourceModel(newRig(t), "postgresql")
	table := s.create("t", "id:int32", "n:int32", "span:int64")
	table.columns[1].more += `,"default":7`
	table.columns[2].more += `,"name":"io.debezium.time.MicroDuration"`
	for id := range 2 {
		s.insert(table, strconv.Itoa(id), "1", "1")
		s.remove(table, 0) // a whole old row proves nothing
	}
	s.configure(`mirror { keys = { t = ["id"] } }`, "")
	s.ingest()
	s.expectLogged(1, "event=connector_setting")
	s.expectLogged(1, "interval.handling.mode=string")

	for id := range 2 {
		s.emit(table, "u", nil, []string{strconv.Itoa(id), "1", "1"})
		s.emit(table, "d", []string{strconv.Itoa(id), "7", "null"}, nil)
	}
	s.ingest()
	s.expectLogged(1, "replace.null.with.default=false")
}
