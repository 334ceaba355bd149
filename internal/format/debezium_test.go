package format_test

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/ingestd/ingestd/internal/change"
	"github.com/ingestd/ingestd/internal/format"
)

var flattened = []example{
	{``, `{"id":1,"name":"a","__deleted":"false"}`, `insert 1 "a"`},
	{``, `{"id":1,"name":"a","op":"x","payload":{},"__op":"u"}`, `update 1 "a"`},
	{``, `{"id":1,"name":"__debezium_unavailable_value","__op":"u","__deleted":"false"}`, `update 1 unavailable partial`},
	{``, `{"id":1,"name":null,"__deleted":"true"}`, `delete 1 _ (delete)`},
	{`{"id":1}`, `{"__op":"d"}`, `delete 1 _ (delete)`},
	{``, `{"schema":{"type":"struct"},"payload":{"id":1,"__deleted":true}}`, `delete 1 _ (delete)`},
	{``, `{"id":1,"name":"a","__op":"r","__source_schema":"public","__table":"t"}`, `insert 1 "a" in public.t`},
	{``, `{"id":1,"__op":"x"}`, "!`__op` is none of"},
	{``, `{"id":1,"__deleted":"yes"}`, "!`__deleted` is neither"},
}

var transactions = []example{
	{``, `{"status":"BEGIN","id":"571:100","event_count":null,"data_collections":null}`, ``},
	{``, `{"op":"c","after":{"id":1},"transaction":{"id":"571:150","total_order":2,"data_collection_order":1}}`, `insert 1 (step 2 of 571)`},
	{``, `{"op":"t","transaction":{"id":"571","total_order":3}}`, `(truncate) (step 3 of 571)`},
	{``, `{"op":"c","after":{"id":1},"transaction":null}`, `insert 1`},
	{``, `{"id":1,"__op":"c","__transaction_id":"571:150","__transaction_total_order":2}`, `insert 1 (step 2 of 571)`},
	{``, `{"status":"END","id":"571:200","event_count":3,"data_collections":[{"data_collection":"s.a","event_count":2},{"event_count":1,"data_collection":"s.b"}]}`,
		`(step 0 of 571) ends map[s.a:2 s.b:1]`},
	{``, `{"schema":{},"payload":{"status":"END","id":"00000025:00000108:0025","data_collections":null}}`, `(step 0 of 00000025:00000108:0025) ends map[]`},
	{``, `{"status":"END","id":"3e11fa47-71ca-11e1-9e33-c80aa9429562:23"}`, `(step 0 of 3e11fa47-71ca-11e1-9e33-c80aa9429562:23) ends map[]`},
	{``, `{"status":"END","id":"1","data_collections":[{"data_collection":"s.a"}]}`, `!no name or no count`},
}

func TestTransactions(t *testing.T) {
	opts := options(t, "debezium", "id bigint")
	opts.Transactions = true
	checkAll(t, opts, transactions)
}

var risingSources = map[string][]string{
	"postgres": {`{"lsn":9}`, `{"lsn":10}`, `{"lsn":256}`, `{"lsn":9223372036854775807}`},
	"mysql": {
		`{"file":"my.bin.999999","pos":9,"row":9}`, `{"file":"my.bin.999999","pos":9,"row":10}`,
		`{"file":"my.bin.999999","pos":10,"row":0}`, `{"file":"my.bin.1000000","pos":4,"row":0}`,
	},
	"sql server": {
		`{"commit_lsn":"00000027:00000758:0005","change_lsn":null,"event_serial_no":null}`,
		`{"commit_lsn":"00000027:00000758:0005","change_lsn":"00000027:00000758:0003","event_serial_no":1}`,
		`{"commit_lsn":"00000027:00000758:0005","change_lsn":"00000027:00000758:0003","event_serial_no":2}`,
		`{"commit_lsn":"00000027:00000758:000a","change_lsn":"00000026:00000758:0001","event_serial_no":1}`,
	},
	"logminer": {
		`{"scn":"99","rs_id":"0x0000ff.00000001.0010","ssn":0,"row_id":"A"}`, `{"scn":"99","rs_id":"0x0000ff.00000001.0010","ssn":1,"row_id":"A"}`,
		`{"scn":"99","rs_id":" 0x000100.00000001.0010 ","ssn":0,"row_id":"A"}`, `{"scn":"100","txSeq":9}`, `{"scn":"100","txSeq":10}`,
	},
	"xstream": {`{"scn":"99","lcr_position":"0000000000630000000100000001"}`, `{"scn":"99","lcr_position":"00000000006300000001000000A1"}`},
}

// eventOf returns the one event of a message, from a decoder of its own.
// located is an event with the position of its message.
type located struct {
	change.Event
	Position []byte
}

func eventOf(t *testing.T, opts format.Options, m change.Message) located {
	t.Helper()
	result, err := format.New(opts).Decode(&m)
	if err != nil || len(result.Events) != 1 {
		t.Fatalf("%s gave %+v, %v", m.Value, result, err)
	}
	return located{result.Events[0], result.Version.Position}
}

// checkRising checks that the messages' positions rise, and that a message sent again keeps its own.
func checkRising(t *testing.T, formatName, pattern string, parts ...string) {
	t.Helper()
	opts := options(t, formatName, "id bigint")
	opts.Ordered = true
	var last []byte
	for _, part := range parts {
		m := change.Message{Value: fmt.Appendf(nil, pattern, part)}
		position := eventOf(t, opts, m).Position
		m.Offset++
		if again := eventOf(t, opts, m).Position; bytes.Compare(last, position) >= 0 || !bytes.Equal(position, again) {
			t.Errorf("%s is at %x, and then at %x, after %x", part, position, again, last)
		}
		last = position
	}
}

func TestPositionsRise(t *testing.T) {
	for _, sources := range risingSources {
		checkRising(t, "debezium", `{"op":"u","after":{"id":1},"source":%s}`, sources...)
	}
	checkRising(t, "debezium", `{"op":"u","after":{"id":1},"source":{"scn":"5"},"transaction":{"id":"a","total_order":%s}}`, "9", "10")
	checkRising(t, "json", `{"id":1,"__op":"u",%s}`, `"__lsn":9`, `"__source_lsn":10`)
	checkRising(t, "ogg", `{"op_type":"I","after":{"id":1},"pos":"%s"}`, "00000000000000000000143", "00000000010000000001", "99999999999999999999999")
	checkRising(t, "maxwell", `{"type":"insert","data":{"id":1},"position":%s}`,
		`"m.000009:99","xoffset":0`, `"m.000009:99","xoffset":1`, `"m.000009:99","commit":true`, `"m.000009:100","xoffset":0`, `"m.000010:4","commit":true`)
}

func TestWhatHasNoPosition(t *testing.T) {
	for _, c := range []struct {
		format, message string
		snapshot        bool
	}{
		{"debezium", `{"op":"r","after":{"id":1},"source":{"snapshot":"incremental","file":"b.000001","pos":4,"row":0}}`, true},
		{"debezium", `{"op":"c","after":{"id":1},"source":{"snapshot":"true","file":"","pos":0,"row":0}}`, true},
		{"debezium", `{"op":"c","after":{"id":1},"source":{"snapshot":false,"lsn":null}}`, false},
		{"maxwell", `{"type":"bootstrap-insert","data":{"id":1},"position":"m.000001:4","commit":true}`, true},
		{"maxwell", `{"type":"insert","data":{"id":1},"position":"m.000001:4"}`, false},
		{"ogg", `{"op_type":"I","after":{"id":1},"pos":"-0000000000000000001"}`, false},
	} {
		opts := options(t, c.format, "id bigint")
		opts.Ordered = true
		if e := eventOf(t, opts, change.Message{Value: []byte(c.message)}); e.Position != nil || e.Snapshot != c.snapshot {
			t.Errorf("%s gave %+v", c.message, e)
		}
	}
}

func TestAnSCNAloneNeverMakesARepeat(t *testing.T) {
	opts := options(t, "debezium", "id bigint")
	opts.Ordered = true
	at := func(scn string, offset int64) []byte {
		return eventOf(t, opts, change.Message{Offset: offset, Value: []byte(`{"op":"u","after":{"id":1},"source":{"scn":"` + scn + `"}}`)}).Position
	}
	if bytes.Compare(at("10", 1), at("10", 2)) >= 0 || bytes.Compare(at("9", 3), at("10", 2)) >= 0 {
		t.Errorf("the positions are %x, %x and %x", at("10", 1), at("10", 2), at("9", 3))
	}
}

func TestATruncateStandsAmongTheChanges(t *testing.T) {
	opts := options(t, "debezium", "id bigint")
	opts.Ordered = true
	e := eventOf(t, opts, change.Message{Value: []byte(`{"op":"c","after":{"id":1},"source":{"lsn":7}}`)})
	result, err := format.New(opts).Decode(&change.Message{Value: []byte(`{"op":"t","source":{"lsn":7}}`)})
	if err != nil || !result.Truncate || !bytes.Equal(result.Version.Position, e.Position) {
		t.Errorf("got %+v, %v; want position %x", result, err, e.Position)
	}
}

func TestAChangeOfKey(t *testing.T) {
	opts := options(t, "debezium", "id date", "name text")
	half := func(op, header, other, source string, step int) located {
		return eventOf(t, opts, change.Message{
			Headers: []change.Header{{Name: "other"}, {Name: header, Value: []byte(other)}},
			Value: fmt.Appendf(nil, `{"schema":{"fields":[{"field":"after","fields":[{"field":"id","name":"io.debezium.time.Date"}]}]},`+
				`"payload":{"op":%q,"before":{"id":0},"after":{"id":1},"source":%s,"transaction":{"id":"a","total_order":%d}}}`, op, source, step),
		})
	}
	for _, source := range []string{`{"lsn":7}`, `{"scn":"7"}`} {
		for _, wrapper := range []string{`%s`, `{"schema":{"fields":[{"field":"id","name":"io.debezium.time.Date"}]},"payload":%s}`} {
			deleted := half("d", "__debezium.newkey", fmt.Sprintf(wrapper, `{"id":1}`), source, 1)
			inserted := half("c", "__debezium.oldkey", fmt.Sprintf(wrapper, `{"id":0}`), source, 2)
			got := describe(opts, &format.Result{Events: []change.Event{deleted.Event, inserted.Event}}, nil)
			if got != `delete "1970-01-01" _ moved "1970-01-02" _ insert "1970-01-02" _ moved "1970-01-01" _ partial` ||
				deleted.Position == nil || !bytes.Equal(deleted.Position, inserted.Position) {
				t.Errorf("got %s at %x and %x", got, deleted.Position, inserted.Position)
			}
		}
	}

	// Where the key that changed is not the table's, the insert has to come after the delete.
	opts.Ordered = true
	for _, other := range []string{`{"code":1}`, `{"id":1,"code":1}`, `Struct{id=0}`} {
		deleted, inserted := half("d", "none", other, `{"lsn":7}`, 1), half("c", "__debezium.oldkey", other, `{"lsn":7}`, 2)
		if inserted.Moved != nil || bytes.Compare(deleted.Position, inserted.Position) >= 0 {
			t.Errorf("with %s, got %+v after %+v", other, inserted, deleted)
		}
	}
}

func TestABeforeThatHasOnlyTheKey(t *testing.T) {
	opts := options(t, "debezium", "id bigint", "name text", "n bigint")
	opts.Rule = true
	deleted := func(before string) string { return `{"op":"d","before":` + before + `,"source":{"lsn":1}}` }
	wrapped := func(fields, before string) string {
		return `{"schema":{"fields":[{"field":"before","fields":[` + fields + `]}]},"payload":` + deleted(before) + `}`
	}
	checkAll(t, opts, []example{
		{`{"id":1}`, deleted(`{"name":null,"n":0,"id":1}`), `delete 1 _ _ (delete)`},
		{``, deleted(`{"id":1,"name":"","n":null}`), `delete 1 _ _ (delete)`},
		{`{"id":1}`, deleted(`{"id":1,"name":null,"n":0,"other":5}`), `delete 1 null 0 (delete)`},
		{`{"id":1}`, `{"op":"d","before":{"id":1,"name":null,"n":0},"source":{"pos":1}}`, `delete 1 null 0 (delete)`},
		{`{"id":1}`, wrapped(`{"field":"name","default":"new"}`, `{"id":1,"name":"new","n":0}`), `delete 1 _ _ (delete)`},
		{`{"id":1}`, wrapped(`{"field":"n","optional":true}`, `{"id":1,"name":null,"n":0}`), `delete 1 null 0 (delete)`},
		{`{"id":1}`, `{"id":1,"name":null,"n":0,"__deleted":"true"}`, `delete 1 _ _ (delete)`},
	})
	checkAll(t, options(t, "debezium", "name text"), []example{
		{`{"id":1}`, deleted(`{"id":1,"name":""}`), `!column "name" is part of the key, but has no value`},
		{``, deleted(`{"n":0,"name":""}`), `delete "" (delete)`},
	})
}
