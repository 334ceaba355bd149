package pgcatalog

import (
	"cmp"
	"slices"
	"strings"
	"sync"

	"github.com/ingestd/ingestd/internal/sql/wiretype"
	"github.com/ingestd/ingestd/internal/value"
)

// pgType is a row of pg_type.
type pgType struct {
	oid       int64
	name, sql string
	size      int
	category  byte
	// element and array are OIDs, or zero.
	element, array int64
}

const (
	anyOID                = 2276
	firstOperatorClassOID = 10000
)

// types lists those that values are sent as, and the pseudo-types that describe functions, by OID.
var types = sync.OnceValue(func() []*pgType {
	all := []*pgType{
		{oid: anyOID, name: "any", sql: `"any"`, size: 4, category: 'P'},
		{oid: 2278, name: "void", sql: "void", size: 4, category: 'P'},
		{oid: 2279, name: "trigger", sql: "trigger", size: 4, category: 'P'},
	}
	for _, b := range wiretype.All {
		t := &pgType{oid: int64(b.OID), name: b.Name, sql: b.SQL, size: int(b.Size), category: b.Category, array: int64(b.ArrayOID)}
		if b.Type.Kind == value.Array {
			t.element = int64(wiretype.Of(b.Type.Element()).OID)
		}
		all = append(all, t)
		if t.array != 0 {
			all = append(all, &pgType{oid: t.array, name: "_" + b.Name, sql: b.SQL + "[]", size: -1, category: 'A', element: t.oid})
		}
	}
	slices.SortFunc(all, func(a, b *pgType) int { return cmp.Compare(a.oid, b.oid) })
	return all
})

// typeByOID returns nil if there is none.
func typeByOID(oid int64) *pgType {
	all := types()
	if i, found := slices.BinarySearchFunc(all, oid, func(t *pgType, oid int64) int { return cmp.Compare(t.oid, oid) }); found {
		return all[i]
	}
	return nil
}

func typeOf(t value.Type) *pgType { return typeByOID(int64(wiretype.Of(t).ID())) }

func (t *pgType) isArray() bool { return t.name[0] == '_' }

func (t *pgType) isPseudo() bool {
	return t.category == 'P' || t.isArray() && typeByOID(t.element).isPseudo()
}

// byValue, alignment and storage are PostgreSQL's, where they describe a heap. pg_dump compares a column's with its type's.
func (t *pgType) byValue() bool { return t.size > 0 && t.size <= 8 }

func (t *pgType) alignment() string {
	switch {
	case t.size == 8 || t.name == "interval" || t.name == "record" || t.isArray() && typeByOID(t.element).alignment() == "d":
		return "d"
	case t.size == 4 || t.size < 0:
		return "i"
	case t.size == 2:
		return "s"
	}
	return "c"
}

func (t *pgType) storage() string {
	switch {
	case t.name == "numeric":
		return "m"
	case t.size > 0 || t.category == 'A' && !t.isArray():
		return "p"
	}
	return "x"
}

func (t *pgType) collation() int64 {
	switch {
	case t.isArray():
		return typeByOID(t.element).collation()
	case t.name == "name":
		return cCollation
	case t.category == 'S':
		return defaultCollation
	}
	return 0
}

// operatorClass returns the OID of the one way in which an index orders the type.
func (t *pgType) operatorClass() int64 { return firstOperatorClassOID + t.oid }

// routine returns the name of the type's function for "in", "out", "recv" or "send". Some drivers know types only by these.
func (t *pgType) routine(suffix string) string {
	switch {
	case t.isArray():
		return "array_" + suffix
	case t.category == 'D' || t.isPseudo() || slices.Contains([]string{"interval", "json", "jsonb", "numeric", "uuid"}, t.name):
		return t.name + "_" + suffix
	}
	return t.name + suffix
}

var preferredTypes = strings.Fields("bool text oid float8 timestamptz interval")

func typeRows(s *scan) {
	for _, t := range types() {
		s.oid("oid", t.oid).text("typname", t.name).int("typlen", t.size).text("typcategory", string(t.category)).bool("typispreferred", slices.Contains(preferredTypes, t.name))
		s.bool("typbyval", t.byValue()).text("typalign", t.alignment()).text("typstorage", t.storage()).oid("typcollation", t.collation())
		s.oid("typelem", t.element).oid("typarray", t.array)
		if t.isPseudo() {
			s.text("typtype", "p").text("typcategory", "P")
		}
		if _, isSent := wiretype.ByOID(uint32(t.oid)); isSent {
			s.set("typinput", routineOf(t, "in")).set("typoutput", routineOf(t, "out")).set("typreceive", routineOf(t, "recv")).set("typsend", routineOf(t, "send"))
		}
		s.emit()
	}
}

func operatorClassRows(s *scan) {
	for _, t := range types() {
		if !t.isPseudo() {
			s.oid("oid", t.operatorClass()).text("opcname", t.name+"_ops").oid("opcintype", t.oid).emit()
		}
	}
}

func formatType(c call) (value.Value, error) {
	if c.args[0].IsNull() {
		return null, nil
	}
	oid, modifier := c.args[0].Int(), c.args[1]
	t := typeByOID(oid)
	switch {
	case oid == 0:
		return value.NewText("-"), nil
	case t == nil:
		return value.NewText("???"), nil
	}
	if sent, known := wiretype.ByOID(uint32(oid)); known && !modifier.IsNull() && (sent.Category == 'S' || sent.Name == "numeric") {
		sent.Modifier = int32(modifier.Int())
		return value.NewText(sent.String()), nil
	}
	return value.NewText(t.sql), nil
}
