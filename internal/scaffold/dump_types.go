package scaffold

import (
	"cmp"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/catalog"
	"github.com/ingestd/ingestd/internal/value"
)

var (
	text     = value.Type{Kind: value.Text}
	jsonType = value.Type{Kind: value.JSON}
)

// afterType has the words that end a column's type.
var afterType = strings.Fields("not null default collate constraint generated check primary unique references compression")

// sentAs has the types that ingestd has no type of the same name for.
var sentAs = func() map[string]value.Type {
	types := map[string]value.Type{}
	for names, t := range map[string]value.Type{
		"bpchar,name,citext,xml,inet,cidr,macaddr,macaddr8,ltree,tsvector,int4range,int8range,numrange,tsrange,tstzrange,daterange": text,

		"hstore,point,geometry,geography,vector,halfvec,sparsevec": jsonType,
		"oid,bigserial":              value.Bigint,
		"serial":                     value.Integer,
		"smallserial":                value.Smallint,
		"bit,bit varying,varbit":     {Kind: value.Bytes},
		"time with time zone,timetz": {Kind: value.Time},
	} {
		for name := range strings.SplitSeq(names, ",") {
			types[name] = t
		}
	}
	return types
}()

func (d *Dump) typeOf(s tokens) dumpType {
	element, dimensions := d.elementOf(s)
	switch {
	case dimensions == 0:
		return element
	case element.ambiguous != "":
		return dumpType{typ: jsonType, ambiguous: element.ambiguous + "[]"}
	case dimensions > 1, element.typ.Kind == value.Array, element.isStruct:
		return dumpType{typ: jsonType, isStruct: true}
	}
	element.typ = value.ArrayOf(element.typ)
	return element
}

// elementOf reads a type, and returns it without the dimensions that it is declared with.
func (d *Dump) elementOf(s tokens) (element dumpType, dimensions int) {
	schema, first := s.name()
	words := []string{first}
	args := []string(nil)
	for len(s) > 0 && (s[0].quoted || !slices.Contains(afterType, s[0].text)) {
		switch {
		case s.take("array", "[") || s.take("[") || s.take("array"):
			dimensions++
		case dimensions > 0: // a size, or the closing bracket
			s.next()
		case s[0] == token{text: "("}:
			for _, arg := range s.list() {
				args = append(args, arg.next())
			}
		default:
			words = append(words, s.next())
		}
	}
	if own, ok := d.types[fullName(schema, first)]; ok {
		return own, dimensions
	}
	return builtInType(words, strings.Join(args, ",")), dimensions
}

// builtInType takes the words of a type's name, and what is in its parentheses.
func builtInType(words []string, list string) dumpType {
	name := strings.Join(words, " ")
	t, err := value.ParseType(name + "(" + list + ")")
	if err != nil {
		t, err = value.ParseType(name)
	}
	known, isKnown := sentAs[name]
	switch {
	case words[0] == "interval":
		return dumpType{typ: value.Bigint, ambiguous: words[0]}
	case name == "money":
		return dumpType{typ: value.Type{Kind: value.Decimal, Size: 19, Scale: 2}, encoding: catalog.Base64, ambiguous: name}
	case name == "bit" && cmp.Or(list, "1") == "1":
		return dumpType{typ: value.Type{Kind: value.Bool}}
	case isKnown:
		return dumpType{typ: known, isStruct: known == jsonType}
	case err != nil:
		return dumpType{typ: text, ambiguous: name}
	case t.Kind == value.Date:
		return dumpType{typ: t, encoding: catalog.Days}
	case (t.Kind == value.Time || t.Kind == value.Timestamp) && len(list) == 1 && list <= "3":
		return dumpType{typ: t, encoding: catalog.Millis}
	case t.Kind == value.Time || t.Kind == value.Timestamp:
		return dumpType{typ: t, encoding: catalog.Micros}
	case t.Kind == value.Decimal && t.Size > 0:
		return dumpType{typ: t, encoding: catalog.Base64}
	}
	return dumpType{typ: t}
}
