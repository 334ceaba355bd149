package syntax

import (
	"fmt"
	"strings"
	"testing"
)

func describeDDL(sql string) string {
	var parts []string
	for _, change := range ParseMySQLDDL(sql) {
		parts = append(parts, fmt.Sprint([...]string{"alter", "create", "rename"}[change.Kind], " ", change.Table.Database, ".", change.Table.Name, change.To.Name))
		for _, c := range change.Columns {
			text := c.From + ">" + c.To
			if c.Default != nil {
				text += fmt.Sprintf("=%s:%s", [...]string{Null: "null", Number: "number", String: "string"}[c.Default.Kind], c.Default.Text)
			}
			parts = append(parts, text)
		}
	}
	return strings.Join(parts, ", ")
}

var ddlCases = map[string]string{
	"ALTER TABLE t RENAME COLUMN name TO Title":                                                                                    "alter .t, name>Title",
	"/* a /* tool */ alter table `d`.`my``t` change `a b` c int, drop d, DROP COLUMN `key`":                                        "alter d.my`t, a b>c, d>, key>",
	"alter table t add index i (a, b), drop primary key, drop foreign key f, rename index i to j, change a a bigint, modify b int": "",
	"alter table t add c decimal(10,2) not null default -1.50 after `default`, add 2nd text comment 'not null, \\' default 3'":     "alter .t, >c=number:-1.50, >2nd=null:",
	"alter table t add column if not exists (a char(2) default 'it''s', b bool default true), algorithm=instant":                   "alter .t, >a=string:it's, >b=number:1",
	"alter table t add a int not null, add b int auto_increment, add c int as (1), add d timestamp, add e datetime default now()":  "alter .t, >a, >b, >c, >d, >e",
	`alter table t add a int default (1), add b bit default b'1', add c text default 'a\n', add d int default 0x1F`:                "alter .t, >a, >b, >c, >d",
	"alter table t # why\n add a int default null; drop table u":                                                                   "alter .t, >a=null:",
	"rename /* gh-ost */ table d.t to d._t_del, d._t_gho to d.t":                                                                   "rename d.t_t_del, rename d._t_ghot",
	"ALTER TABLE a RENAME TO b":                                         "rename .ab",
	"create /* gh-ost */ table if not exists `d`.`_t_gho` like `d`.`t`": "create d._t_gho",
	"alter view v as select 1":                                          "",
}

func TestMySQLDDL(t *testing.T) {
	for sql, want := range ddlCases {
		if got := describeDDL(sql); got != want {
			t.Errorf("%s\n got %s\nwant %s", sql, got, want)
		}
	}
}

func FuzzMySQLDDL(f *testing.F) {
	for sql := range ddlCases {
		f.Add(sql)
	}
	f.Fuzz(func(t *testing.T, sql string) {
		for _, change := range ParseMySQLDDL(sql) {
			if change.Kind == AlterTable && len(change.Columns) == 0 {
				t.Error("an ALTER changes no column")
			}
			for _, c := range change.Columns {
				if c.From == c.To {
					t.Errorf("a column changes from %q to the same", c.From)
				}
			}
		}
	})
}
