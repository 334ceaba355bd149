package expr

import (
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/ingestd/ingestd/internal/format/jsonscan"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

// needJSON returns an error unless a document is of some kind.
func needJSON(kind jsonscan.Kind, doc jsonscan.Value) error {
	if doc.Kind() != kind {
		return sqlerr.New(sqlerr.InvalidParameter, "a json %s is needed, not a json %s", jsonTypeNames[kind], jsonType(doc))
	}
	return nil
}

type memberIterator = func(jsonscan.Value) iter.Seq2[jsonscan.Value, jsonscan.Value]

// memberRows yields each member's key and, unless as is nil, its value.
func memberRows(members memberIterator, as func(jsonscan.Value) value.Value) RowsFunc {
	return func(_ *Env, args []value.Value, yield func([]value.Value) error) error {
		doc := document(args[0])
		if err := needJSON(jsonscan.Members, doc); err != nil {
			return err
		}
		var row []value.Value
		for key, member := range members(doc) {
			if row = append(row[:0], asText(key)); as != nil {
				row = append(row, as(member))
			}
			if err := yield(row); err != nil {
				return err
			}
		}
		return nil
	}
}

func elementRows(as func(jsonscan.Value) value.Value) RowsFunc {
	return func(_ *Env, args []value.Value, yield func([]value.Value) error) error {
		doc := document(args[0])
		if err := needJSON(jsonscan.Array, doc); err != nil {
			return err
		}
		row := make([]value.Value, 1)
		for element := range doc.Elements() {
			row[0] = as(element)
			if err := yield(row); err != nil {
				return err
			}
		}
		return nil
	}
}

// A fieldReader converts a member of an object to the type of a column.
type fieldReader func(*time.Location, jsonscan.Value) (value.Value, error)

func newFieldReader(t value.Type) fieldReader {
	fromText := converter(tText, t, assignment)
	var readElement fieldReader
	if t.Kind == value.Array {
		readElement = newFieldReader(t.Element())
	}
	return func(zone *time.Location, doc jsonscan.Value) (value.Value, error) {
		switch text := asText(doc); {
		case text.IsNull():
			return null, nil
		case t.Kind == value.JSON:
			return asJSON(doc), nil
		case readElement != nil && doc.Kind() == jsonscan.Array:
			return readElements(zone, doc, readElement)
		case fromText == nil:
			return text, nil
		default:
			return fromText(zone, text)
		}
	}
}

func readElements(zone *time.Location, array jsonscan.Value, read fieldReader) (value.Value, error) {
	var packed []byte
	for element := range array.Elements() {
		v, err := read(zone, element)
		if err != nil {
			return null, err
		}
		packed = value.Pack(packed, v)
	}
	return newString(value.Array, value.View(packed))
}

// toRecords is json_to_record and json_to_recordset, whose columns the query defines.
func toRecords(name string, args []*Expr, defined []value.Field) (*TableCall, error) {
	if defined == nil {
		return nil, sqlerr.New(sqlerr.Syntax, "%s needs a list of columns, as in AS t (id integer, name text)", name)
	}
	readers := make([]fieldReader, len(defined))
	for i, column := range defined {
		readers[i] = newFieldReader(column.Type)
	}
	rows := func(env *Env, args []value.Value, yield func([]value.Value) error) (err error) {
		doc := document(args[0])
		objects := slices.Values([]jsonscan.Value{doc})
		if strings.HasSuffix(name, "set") {
			if err := needJSON(jsonscan.Array, doc); err != nil {
				return err
			}
			objects = doc.Elements()
		}
		row := make([]value.Value, len(defined))
		for object := range objects {
			err = needJSON(jsonscan.Members, object)
			for i := 0; i < len(row) && err == nil; i++ {
				if err = env.charge(len(object.Raw)); err == nil {
					row[i], err = readers[i](env.Zone, jsonMember(object, defined[i].Name))
				}
			}
			if err == nil {
				err = yield(row)
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
	return overloaded(tableOverload{[]value.Type{tJSON}, defined, rows})(name, args, defined)
}

func jsonTableFunctions() map[string]tableFunction {
	all := map[string]tableFunction{}
	for t, members := range map[value.Type]memberIterator{tJSON: jsonscan.Value.Members, value.JSONB: jsonbMembers} {
		add := func(suffix string, rows RowsFunc, columns ...value.Field) {
			all[t.String()+suffix] = overloaded(tableOverload{[]value.Type{t}, columns, rows})
		}
		key, item, text := value.Field{Name: "key", Type: tText}, value.Field{Name: "value", Type: t}, value.Field{Name: "value", Type: tText}
		add("_each", memberRows(members, asJSON), key, item)
		add("_each_text", memberRows(members, asText), key, text)
		add("_object_keys", memberRows(members, nil), value.Field{Type: tText})
		add("_array_elements", elementRows(asJSON), item)
		add("_array_elements_text", elementRows(asText), text)
		all[t.String()+"_to_record"] = toRecords
		all[t.String()+"_to_recordset"] = toRecords
	}
	return all
}
