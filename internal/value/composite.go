package value

import (
	"iter"
	"strings"
)

// An Array has one dimension. Its Str is its elements, each as Pack writes it.
// A Record's Str is the same with a name before each field.

// Field is a named part of a Record type.
type Field struct {
	Name string
	Type Type
}

// ArrayOf returns the type of an array of t, which must not be an array itself.
func ArrayOf(t Type) Type {
	t.Elem = t.Kind
	t.Kind = Array
	return t
}

// Element returns the type of an array's elements.
func (t Type) Element() Type {
	switch t.Alias {
	case AliasInt2Vector:
		return Smallint
	case AliasOIDVector:
		return OID
	}
	t.Kind = t.Elem
	t.Elem = Null
	return t
}

// Scalar returns the type of an array's elements, and any other type as it is.
func (t Type) Scalar() Type {
	if t.Kind == Array {
		return t.Element()
	}
	return t
}

// RecordOf returns the type of a record.
func RecordOf(fields []Field) Type { return Type{Kind: Record, fields: &fields} }

// Fields returns those of a Record type, if they are known.
func (t Type) Fields() []Field {
	if t.fields == nil {
		return nil
	}
	return *t.fields
}

// Storable reports whether a column can have the type.
func (t Type) Storable() bool {
	return t.Kind != Record && t.Elem != Record && (t.Alias == NoAlias || t.Alias == AliasJSONB)
}

// NewArray returns an Array of elements of one kind, or NULL.
func NewArray(elements ...Value) Value {
	var packed []byte
	for _, e := range elements {
		packed = Pack(packed, e)
	}
	return FromString(Array, View(packed))
}

// NewVector returns an Array of type Int2Vector or OIDVector.
func NewVector(elements ...Value) Value {
	v := NewArray(elements...)
	v.n = 1
	return v
}

// WithElements returns an Array like v with other elements, each as Pack writes it.
func (v Value) WithElements(packed []byte) Value {
	v.s = View(packed)
	return v
}

// FirstIndex is the subscript of an Array's first element.
func (v Value) FirstIndex() int64 { return 1 - v.n }

// NewRecord returns a Record.
func NewRecord(fields []Field, values []Value) Value {
	var packed []byte
	for i, v := range values {
		packed = Pack(Pack(packed, NewText(fields[i].Name)), v)
	}
	return FromString(Record, View(packed))
}

// Elements yields an Array's elements, or a Record's fields. They share its memory.
func (v Value) Elements() iter.Seq[Value] {
	return func(yield func(Value) bool) {
		for rest := v; rest.s != ""; {
			if !yield(rest.cutElement()) {
				return
			}
		}
	}
}

// Members yields a Record's fields with their names.
func (v Value) Members() iter.Seq2[string, Value] {
	return func(yield func(string, Value) bool) {
		for rest := bytesOf(v.s); len(rest) > 0; {
			var name, field Value
			name, rest = Unpack(rest)
			field, rest = Unpack(rest)
			if !yield(name.s, field) {
				return
			}
		}
	}
}

// cutElement removes the first element, and returns it.
func (v *Value) cutElement() Value {
	element, rest := Unpack(bytesOf(v.s))
	if v.kind == Record {
		element, rest = Unpack(rest)
	}
	v.s = View(rest)
	return element
}

// Len returns how many elements or fields there are.
func (v Value) Len() (n int) {
	for range v.Elements() {
		n++
	}
	return n
}

// Element returns the one at a position from zero, or NULL if there is none.
func (v Value) Element(at int64) Value {
	for element := range v.Elements() {
		if at == 0 {
			return element
		}
		at--
	}
	return Value{}
}

// MapElements returns an Array of what convert makes of each element that is not NULL.
func (v Value) MapElements(convert func(Value) (Value, error)) (_ Value, err error) {
	packed := make([]byte, 0, len(v.s))
	for element := range v.Elements() {
		if !element.IsNull() {
			if element, err = convert(element); err != nil {
				return Value{}, err
			}
		}
		packed = Pack(packed, element)
	}
	v.s = View(packed)
	return v, nil
}

func compareComposites(a, b Value) int {
	for a.s != "" && b.s != "" {
		if order := Compare(a.cutElement(), b.cutElement()); order != 0 {
			return order
		}
	}
	return strings.Compare(a.s, b.s) // one of them is empty
}

// appendCompositeKey ends the elements' keys with a zero, which none of them starts with.
func appendCompositeKey(dst []byte, v Value) []byte {
	dst = append(dst, keyPresent)
	for element := range v.Elements() {
		dst = AppendKey(dst, element)
	}
	return append(dst, 0)
}
