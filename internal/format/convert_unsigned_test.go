package format_test

import (
	"fmt"
	"testing"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/format"
)

// withSourceType is an insert of a row whose one column, id, names its type at the source.
func withSourceType(connectType, sourceType, id string) string {
	return fmt.Sprintf(`{"schema":{"type":"struct","fields":[{"field":"after","type":"struct","fields":[
		{"field":"id","type":%q,"parameters":{"__debezium.source.column.type":%q}}]}]},"payload":{"op":"c","after":{"id":%s}}}`, connectType, sourceType, id)
}

func TestUnsignedIntegersAreNeverNegative(t *testing.T) {
	const key = `{"schema":{"type":"struct","name":"s.d.t.Key","fields":[{"field":"id","type":"int64"}]},"payload":{"id":-1}}`
	checkAll(t, options(t, "debezium", "id decimal(20,0)"), []example{
		{"", withSourceType("int64", "BIGINT UNSIGNED", "-1"), `insert "18446744073709551615"`},
		{"", withSourceType("int64", "bigint unsigned zerofill", "-9223372036854775808"), `insert "9223372036854775808"`},
		{"", withSourceType("int64", "SERIAL", "-2"), `insert "18446744073709551614"`},
		{"", withSourceType("int64", "BIGINT UNSIGNED", "7"), `insert "7"`},
		{"", withSourceType("int32", "INT UNSIGNED", "-1"), `insert "4294967295"`},
		{"", withSourceType("int16", "TINYINT UNSIGNED", "-200"), `!no unsigned integer of 8 bits`},
		{"", withSourceType("int64", "BIGINT", "-1"), `insert "-1"`},
		{"", withSourceType("int32", "SERIAL", "-1"), `insert "-1"`},
		{key, "", `delete "18446744073709551615" (tombstone)`},
	})
	checkAll(t, options(t, "debezium", "id bigint"), []example{
		{"", withSourceType("int64", "BIGINT UNSIGNED", "9223372036854775807"), `insert 9223372036854775807`},
		{"", withSourceType("int64", "BIGINT UNSIGNED", "-1"), `!give the column the type decimal(20,0)`},
		{key, "", `delete -1 (tombstone)`},
	})
	checkAll(t, options(t, "canal", "id decimal(20,0)", "n integer"), []example{
		{"", `{"type":"INSERT","data":[{"id":"-1","n":"-1"}],"mysqlType":{"id":"bigint(20) unsigned","n":"mediumint unsigned"}}`, `insert "18446744073709551615" 16777215`},
	})
}

func TestAnUnsignedColumnIsDescribedWideEnough(t *testing.T) {
	for _, c := range []struct{ connectType, sourceType, want string }{
		{"int64", "BIGINT UNSIGNED", "decimal(20,0)"},
		{"int64", "INT UNSIGNED", "bigint"},
		{"int32", "INT UNSIGNED", "bigint"},
		{"int64", "BIGINT", "bigint"},
		{"int32", "SERIAL", "integer"},
	} {
		s, err := format.NewDescriber("debezium").Describe(&change.Message{Topic: "t", Value: []byte(withSourceType(c.connectType, c.sourceType, "1"))})
		if err != nil || s.Columns[0].Type.String() != c.want || s.Columns[0].Encoding != "" {
			t.Errorf("%+v: got %+v, %v", c, s, err)
		}
	}
}
