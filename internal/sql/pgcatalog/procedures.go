package pgcatalog

import (
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/value"
)

// A procedure is a row of pg_proc.
type procedure struct {
	oid int64
	expr.Signature
}

// firstProcedureOID leaves room for those that PostgreSQL's clients might know by number. The OIDs last for a release.
const firstProcedureOID = 6500

var routineSuffixes = []string{"in", "out", "recv", "send"}

// routines has the names by which pg_type refers to the types' text and binary forms. No statement can call them.
var routines = sync.OnceValue(func() (names []string) {
	for _, t := range types() {
		names = append(names, mapped(routineSuffixes, t.routine)...)
	}
	slices.Sort(names)
	return slices.Compact(names)
})

func routineOf(t *pgType, suffix string) value.Value {
	name := t.routine(suffix)
	at, _ := slices.BinarySearch(routines(), name)
	return value.NewNamedOID(firstProcedureOID+int64(at), name)
}

// procedures starts with the routines.
var procedures = sync.OnceValue(func() (all []*procedure) {
	signatures := mapped(routines(), func(name string) expr.Signature { return expr.Signature{Name: name, Generic: true} })
	signatures = append(signatures, expr.Signatures()...)
	for _, name := range slices.Sorted(maps.Keys(functions)) {
		if strings.HasSuffix(name, "[]") { // only a cast can call it
			continue
		}
		for _, f := range functions[name] {
			signatures = append(signatures, expr.Signature{Name: name, Params: f.params, Result: f.result, ReturnsSet: f.rows != nil})
		}
	}
	for i, s := range signatures {
		all = append(all, &procedure{firstProcedureOID + int64(i), s})
	}
	return all
})

// procedureByOID returns nil if there is none.
func procedureByOID(oid int64) *procedure {
	if all, at := procedures(), oid-firstProcedureOID; at >= 0 && at < int64(len(all)) {
		return all[at]
	}
	return nil
}

// signature returns the types of the parameters and the result. A function without fixed ones takes and returns "any".
func (p *procedure) signature() (params []*pgType, result *pgType) {
	if p.Generic {
		return []*pgType{typeByOID(anyOID)}, typeByOID(anyOID)
	}
	return mapped(p.Params, typeOf), typeOf(p.Result)
}

func procedureRows(s *scan) {
	for _, p := range procedures() {
		params, result := p.signature()
		s.oid("oid", p.oid).text("proname", p.Name).text("prosrc", p.Name).bool("proretset", p.ReturnsSet).int("pronargs", len(params)).oid("prorettype", result.oid)
		s.set("proargtypes", value.NewVector(mapped(params, func(t *pgType) value.Value { return value.NewInt(t.oid) })...))
		if p.Generic {
			s.oid("provariadic", anyOID)
		}
		switch {
		case p.Aggregate:
			s.text("prokind", "a")
		case p.Window:
			s.text("prokind", "w")
		}
		s.emit()
	}
}

func procedureFunctions() []function {
	describe := func(names string, text func(*procedure) string) function {
		return define(names, tText, func(c call) (value.Value, error) {
			if p := procedureByOID(c.args[0].Int()); p != nil {
				return value.NewText(text(p)), nil
			}
			return null, nil
		}, value.OID)
	}
	return []function{
		describe("pg_get_function_arguments pg_get_function_identity_arguments", func(p *procedure) string {
			if p.Generic {
				return `VARIADIC "any"`
			}
			return strings.Join(mapped(p.Params, func(t value.Type) string { return typeOf(t).sql }), ", ")
		}),
		describe("pg_get_function_result", func(p *procedure) string {
			_, result := p.signature()
			if p.ReturnsSet {
				return "SETOF " + result.sql
			}
			return result.sql
		}),
	}
}
