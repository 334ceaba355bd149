package main

import (
	"encoding/binary"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/orders"
)

// A field of a Debezium schema has a type as Kafka Connect names it, or "micros".
type field struct{ name, kind string }

var (
	rowFields = []field{
		{"id", "int64"}, {"customer_id", "int64"}, {"status", "string"}, {"total_cents", "int64"},
		{"currency", "string"}, {"note", "string"}, {"created_at", "micros"}, {"updated_at", "micros"},
	}
	sourceFields = []field{
		{"version", "string"}, {"connector", "string"}, {"name", "string"}, {"ts_ms", "int64"}, {"snapshot", "string"}, {"db", "string"},
		{"sequence", "string"}, {"schema", "string"}, {"table", "string"}, {"txId", "int64"}, {"lsn", "int64"}, {"xmin", "int64"},
	}
	transactionFields = []field{{"id", "string"}, {"total_order", "int64"}, {"data_collection_order", "int64"}}
	envelopeFields    = []field{{"op", "string"}, {"ts_ms", "int64"}}
)

const (
	microTimestamp = "io.debezium.time.MicroTimestamp"
	sourceName     = "io.debezium.connector.postgresql.Source"
)

func connectFields(fields []field) string {
	var all []string
	for _, f := range fields {
		kind := strconv.Quote(f.kind)
		if f.kind == "micros" {
			kind = `"int64","name":"` + microTimestamp + `","version":1`
		}
		all = append(all, fmt.Sprintf(`{"type":%s,"optional":%t,"field":%q}`, kind, f.name != "id", f.name))
	}
	return strings.Join(all, ",")
}

func connectStruct(name, member string, fields []field) string {
	return fmt.Sprintf(`{"type":"struct","fields":[%s],"optional":true,"name":%q,"field":%q}`, connectFields(fields), name, member)
}

const wrapper = `{"schema":{"type":"struct","fields":[%s],"optional":false,"name":"` + orders.Topic + `.%s"},"payload":`

var (
	keyWrapper   = fmt.Sprintf(wrapper, connectFields(rowFields[:1]), "Key")
	valueWrapper = fmt.Sprintf(wrapper, strings.Join([]string{
		connectStruct(orders.Topic+".Value", "before", rowFields), connectStruct(orders.Topic+".Value", "after", rowFields),
		connectStruct(sourceName, "source", sourceFields), connectFields(envelopeFields),
		connectStruct("event.block", "transaction", transactionFields),
	}, ","), "Envelope")
)

// wrap adds the schemas, as Kafka Connect's JSON converter does by default.
func wrap(e orders.Event) (key, value []byte) {
	around := func(start string, payload []byte) []byte {
		b := make([]byte, 0, len(start)+len(payload)+1)
		b = append(b, start...)
		b = append(b, payload...)
		return append(b, '}')
	}
	return around(keyWrapper, e.Key), around(valueWrapper, e.Value)
}

func avroFields(fields []field) string {
	kinds := map[string]string{"int64": `"long"`, "string": `"string"`, "micros": `{"type":"long","connect.name":"` + microTimestamp + `"}`}
	var all []string
	for _, f := range fields {
		all = append(all, fmt.Sprintf(`{"name":%q,"type":%s}`, f.name, kinds[f.kind]))
	}
	return strings.Join(all, ",")
}

func avroRecord(name, fields string) string {
	return fmt.Sprintf(`{"type":"record","name":%q,"fields":[%s]}`, name, fields)
}

// serveSchemas is a schema registry, in which schema 1 is the key's and 2 the value's.
func serveSchemas(w http.ResponseWriter, r *http.Request) {
	schema := avroRecord("Key", avroFields(rowFields[:1]))
	if strings.HasSuffix(r.URL.Path, "/2") {
		schema = avroRecord("Envelope", fmt.Sprintf(
			`{"name":"before","type":["null",%s]},{"name":"after","type":["null","Value"]},{"name":"source","type":%s},%s,{"name":"transaction","type":["null",%s]}`,
			avroRecord("Value", avroFields(rowFields)), avroRecord(sourceName, avroFields(sourceFields)),
			avroFields(envelopeFields), avroRecord("block", avroFields(transactionFields))))
	}
	fmt.Fprintf(w, `{"schema":%q}`, schema)
}

// avroMessage is written in Avro's binary form, whose integers are Go's varints.
type avroMessage []byte

func (m avroMessage) long(n int64) avroMessage { return binary.AppendVarint(m, n) }

func (m avroMessage) text(s string) avroMessage { return append(m.long(int64(len(s))), s...) }

func (m avroMessage) row(present bool, r orders.Row) avroMessage {
	if !present {
		return m.long(0)
	}
	return m.long(1).long(r.ID).long(r.CustomerID).text(r.Status).long(r.TotalCents).text(r.Currency).text(r.Note).long(r.CreatedAt).long(r.UpdatedAt)
}

func toAvro(e orders.Event) (key, value []byte) {
	before, at := e.Row, e.Row.UpdatedAt
	if e.Op == orders.Update {
		before = e.Before
	}
	m := append(make(avroMessage, 0, 384), 0, 0, 0, 0, 2) // the magic byte, and the schema's ID
	m = m.row(e.Op != orders.Insert, before).row(e.Op != orders.Delete, e.Row)
	lsn := strconv.FormatInt(at>>20, 10)
	m = m.text("2.5.4.Final").text("postgresql").text("shop").long(at / 1000).text("false").text("shop")
	m = m.text(`["` + lsn + `","` + lsn + `"]`).text("public").text("orders").long(at >> 30).long(at >> 20).long(0)
	return avroMessage{0, 0, 0, 0, 1}.long(e.Row.ID), m.text(string(rune(e.Op))).long(at / 1000).long(0)
}
