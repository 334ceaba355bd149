package main

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/orders"
)

// A workload is a stream of events, and the form that it takes on a broker.
type workload struct {
	// name is unique.
	name string
	orders.Options
	// encode, unless nil, rewrites each message.
	encode func(orders.Event) (key, value []byte)
	// line, unless nil, stands in for appendLine.
	line func([]byte, orders.Row) []byte
	// tables, unless zero, spreads the rows over that many topics of one partition.
	tables int
	nats   bool
}

var (
	mixed    = orders.Options{Seed: 1, Mix: orders.Standard}
	standard = workload{name: "orders", Options: mixed}
	// disjoint changes other rows than standard does.
	disjoint = workload{name: "further", Options: orders.Options{Seed: 2}}
	// rising is a first snapshot, in the order of both its keys and its times.
	rising    = workload{name: "rising", Options: orders.Options{Seed: 1, Mix: orders.Snapshot, RisingKeys: true}}
	scattered = workload{name: "scattered", Options: orders.Options{Seed: 1, Mix: orders.Snapshot}}
	hot       = workload{name: "hot", Options: orders.Options{Seed: 1, HotRows: 1000}}
	wide      = workload{name: "wide", Options: mixed, encode: widen, line: appendWideLine}
	wrapped   = workload{name: "wrapped", Options: mixed, encode: wrap}
	avro      = workload{name: "avro", Options: mixed, encode: toAvro}
	onNATS    = workload{name: "nats", Options: mixed, nats: true}
	spread    = workload{name: "spread", Options: mixed, tables: 200}
)

// extraColumns bring a row to 100. The even ones are numbers and the odd ones text, and no update changes them.
const extraColumns = 92

func extraHCL() string {
	var hcl strings.Builder
	for i := range extraColumns {
		fmt.Fprintf(&hcl, "  column \"c%d\" { type = %q }\n", i, [...]string{"bigint", "text"}[i%2])
	}
	return hcl.String()
}

func appendExtra(b []byte, id int64, column int, quote string) []byte {
	n := uint64(id) * uint64(2*column+1) * 0x9e3779b97f4a7c15
	if column%2 == 0 {
		return strconv.AppendUint(b, n>>44, 10)
	}
	return append(strconv.AppendUint(append(b, quote...), n>>16, 36), quote...)
}

func appendWideLine(b []byte, r orders.Row) []byte {
	b = appendLine(b, r)
	for i := range extraColumns {
		b = appendExtra(append(b, ','), r.ID, i, "")
	}
	return b
}

func widen(e orders.Event) (key, value []byte) {
	extra := make([]byte, 0, 20*extraColumns)
	for i := range extraColumns {
		extra = append(strconv.AppendInt(append(extra, `,"c`...), int64(i), 10), `":`...)
		extra = appendExtra(extra, e.Row.ID, i, `"`)
	}
	// The first closing braces are those of the rows.
	images := 1
	if e.Op == orders.Update {
		images = 2
	}
	return e.Key, bytes.Replace(e.Value, []byte("}"), append(extra, '}'), images)
}
