package expr

import (
	"maps"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/format/jsonscan"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

func asJSON(doc jsonscan.Value) value.Value {
	if doc.Kind() == jsonscan.Absent {
		return null
	}
	return value.FromString(value.JSON, value.View(doc.Raw))
}

// asText gives a string's content, NULL for null, and anything else as it is written.
func asText(doc jsonscan.Value) value.Value {
	switch doc.Kind() {
	case jsonscan.Absent, jsonscan.Null:
		return null
	case jsonscan.String:
		return value.NewText(unquote(doc))
	}
	return value.NewText(value.View(doc.Raw))
}

func fromJSON(t value.Type, doc jsonscan.Value) (value.Value, error) {
	text := value.View(doc.Raw)
	switch kind := doc.Kind(); {
	case kind == jsonscan.Bool && t == tBool:
		return value.NewBool(text == "true"), nil
	case kind != jsonscan.Number || t == tBool:
		return null, sqlerr.New(sqlerr.InvalidParameter, "cannot cast a json %s to type %s", jsonType(doc), t)
	case t.Kind != value.Int:
		return value.Parse(unbounded(t), text)
	}
	v, err := value.Parse(tDecimal, text)
	if err != nil {
		return null, err
	}
	return toInt(t, v)
}

// followPath descends a document by an array of names and numbers.
func followPath(v, path value.Value) jsonscan.Value {
	doc := document(v)
	for step := range path.Elements() {
		if step.IsNull() {
			return jsonscan.Value{}
		}
		doc = jsonStep(doc, step.Str())
	}
	return doc
}

// hasKeys returns whether a document has every one of some keys or, without every, any. NULLs are passed over.
func hasKeys(every bool) meteredFunc {
	return func(env *Env, args meteredArgs) (value.Value, error) {
		for name := range args[1].Elements() {
			if err := env.charge(args[0].Size()); err != nil {
				return null, err
			}
			if !name.IsNull() && hasKey(document(args[0]), name.Str()) != every {
				return value.NewBool(!every), nil
			}
		}
		return value.NewBool(every), nil
	}
}

func hasKey(doc jsonscan.Value, name string) bool {
	for element := range doc.Elements() {
		if isJSONString(element, name) {
			return true
		}
	}
	return isJSONString(doc, name) || jsonMember(doc, name).Kind() != jsonscan.Absent
}

// container builds an object or an array.
type container struct{ text []byte }

func (c *container) add(quotedKey, item string) {
	c.text = append(c.text, ',')
	if quotedKey != "" {
		c.text = append(append(c.text, quotedKey...), ':')
	}
	c.text = append(c.text, item...)
}

func (c *container) addMember(key, member jsonscan.Value) {
	c.add(value.View(key.Raw), value.View(member.Raw))
}

// close finishes the container that opens with the given bracket. The bracket overwrites the comma
// before the first item.
func (c *container) close(open byte) (value.Value, error) {
	if len(c.text) == 0 {
		c.text = []byte{0}
	}
	c.text[0] = open
	closing := open + (']' - '[') // in ASCII, braces are as far apart as brackets
	return newString(value.JSON, string(append(c.text, closing)))
}

func quoteJSON(s string) string { return string(value.AppendQuoted(nil, s)) }

// genericJSONFunctions returns the json functions whose arguments have no fixed types or number.
func genericJSONFunctions() map[string]genericFunction {
	all := map[string]genericFunction{
		"to_json":                toJSONOf(value.Null),
		"json_build_array":       func(name string, args []*Expr) (*Expr, error) { return buildJSON(name, '[', args) },
		"json_build_object":      func(name string, args []*Expr) (*Expr, error) { return buildJSON(name, '{', args) },
		"json_extract_path":      func(name string, args []*Expr) (*Expr, error) { return extractPath(name, args, tJSON, asJSON) },
		"json_extract_path_text": func(name string, args []*Expr) (*Expr, error) { return extractPath(name, args, tText, asText) },
	}
	for name, f := range maps.Clone(all) {
		all[strings.Replace(name, "json", "jsonb", 1)] = f
	}
	all["row_to_json"], all["array_to_json"] = toJSONOf(value.Record), toJSONOf(value.Array)
	all["#>"], all["#>>"] = pathOperator, pathOperator
	return all
}

func extractPath(name string, args []*Expr, t value.Type, as func(jsonscan.Value) value.Value) (*Expr, error) {
	if len(args) < 2 {
		return nil, nil
	}
	params := append([]value.Type{tJSON}, slices.Repeat([]value.Type{tText}, len(args)-1)...)
	return invokeOne(name, []overload{defN(name, params, t, func(_ *Env, values []value.Value) (value.Value, error) {
		doc := document(values[0])
		for _, step := range values[1:] {
			doc = jsonStep(doc, step.Str())
		}
		return as(doc), nil
	})}, args)
}

// pathOperator reads a path of type text as an array. It is no overload, which a literal or a parameter would prefer to the array.
func pathOperator(name string, args []*Expr) (*Expr, error) {
	if len(args) != 2 || args[1].Type.Kind != value.Text {
		return nil, nil
	}
	path, err := cast(args[1], tTexts, explicit)
	if err != nil {
		return nil, err
	}
	return invoke(name, args[0], path)
}

func jsonAccess(step, path string, t value.Type, as func(jsonscan.Value) value.Value) []overload {
	return []overload{
		def2(step, tJSON, tText, t, func(v, name value.Value) (value.Value, error) {
			return as(jsonMember(document(v), name.Str())), nil
		}),
		def2(step, tJSON, tInt, t, func(v, n value.Value) (value.Value, error) { return as(jsonElement(document(v), n.Int())), nil }),
		def2(path, tJSON, tTexts, t, func(v, steps value.Value) (value.Value, error) { return as(followPath(v, steps)), nil }),
	}
}

func jsonOverloads() []overload {
	contains := defMetered("@>", []value.Type{tJSON, tJSON}, tBool, containsJSON)
	return slices.Concat(jsonAccess("->", "#>", tJSON, asJSON), jsonAccess("->>", "#>>", tText, asText), []overload{
		contains, contains.swapped("<@"),
		def2("? jsonb_exists", tJSON, tText, tBool, func(v, name value.Value) (value.Value, error) {
			return value.NewBool(hasKey(document(v), name.Str())), nil
		}),
		defMetered("?| jsonb_exists_any", []value.Type{tJSON, tTexts}, tBool, hasKeys(false)),
		defMetered("?& jsonb_exists_all", []value.Type{tJSON, tTexts}, tBool, hasKeys(true)),
		def1("json_object jsonb_object", tTexts, tJSON, objectOfPairs),
		def2("json_object jsonb_object", tTexts, tTexts, tJSON, objectOfArrays),
		def1("json_typeof jsonb_typeof", tJSON, tText, func(v value.Value) (value.Value, error) {
			return value.NewText(jsonType(document(v))), nil
		}),
		def1("json_array_length jsonb_array_length", tJSON, tInt, func(v value.Value) (value.Value, error) {
			doc := document(v)
			if doc.Kind() != jsonscan.Array {
				return null, sqlerr.New(sqlerr.InvalidParameter, "cannot get the array length of a json %s", jsonType(doc))
			}
			return value.NewInt(jsonArrayLength(doc)), nil
		}),
	})
}
