package expr

import (
	"maps"
	"slices"
	"strings"
	"time"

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

var errPath = sqlerr.New(sqlerr.InvalidText, "a json path is written as '{key,0,\"other key\"}'")

// followPath descends doc along a path written as a PostgreSQL array, such as {a,0}.
func followPath(doc jsonscan.Value, path string) (jsonscan.Value, error) {
	path, opened := strings.CutPrefix(strings.TrimSpace(path), "{")
	path, closed := strings.CutSuffix(path, "}")
	if !opened || !closed {
		return jsonscan.Value{}, errPath
	}
	for more := strings.TrimSpace(path) != ""; more; {
		var step string
		path = strings.TrimSpace(path)
		if strings.HasPrefix(path, `"`) {
			var after string
			step, path, closed = cutQuoted(path)
			after, path, more = strings.Cut(path, ",")
			if !closed || strings.TrimSpace(after) != "" {
				return jsonscan.Value{}, errPath
			}
		} else {
			step, path, more = strings.Cut(path, ",")
			step = strings.TrimSpace(step)
			if step == "" || strings.ContainsAny(step, `{}"\`) {
				return jsonscan.Value{}, errPath
			} else if strings.EqualFold(step, "null") {
				doc = jsonscan.Value{}
			}
		}
		doc = jsonStep(doc, step)
	}
	return doc, nil
}

// cutQuoted splits off the text in double quotes that s starts with.
func cutQuoted(s string) (text, rest string, closed bool) {
	var b []byte
	for i := 1; i < len(s); i++ {
		if s[i] == '"' {
			return string(b), s[i+1:], true
		}
		if s[i] == '\\' && i+1 < len(s) {
			i++
		}
		b = append(b, s[i])
	}
	return "", "", false
}

func hasKey(v, name value.Value) (value.Value, error) {
	doc := document(v)
	for element := range doc.Elements() {
		if isJSONString(element, name.Str()) {
			return value.NewBool(true), nil
		}
	}
	return value.NewBool(isJSONString(doc, name.Str()) || jsonMember(doc, name.Str()).Kind() != jsonscan.Absent), nil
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

// mergeJSON joins two objects, with b's members winning. Anything else is joined as arrays.
func mergeJSON(a, b value.Value) (value.Value, error) {
	var c container
	left, right := document(a), document(b)
	if left.Kind() == jsonscan.Members && right.Kind() == jsonscan.Members {
		replaced := map[string]bool{}
		for key := range right.Members() {
			replaced[unquote(key)] = true
		}
		for key, member := range left.Members() {
			if !replaced[unquote(key)] {
				c.addMember(key, member)
			}
		}
		for key, member := range right.Members() {
			c.addMember(key, member)
		}
		return c.close('{')
	}
	for _, doc := range []string{a.Str(), b.Str()} {
		if doc[0] != '[' {
			c.add("", doc)
		} else if doc != "[]" {
			c.add("", doc[1:len(doc)-1])
		}
	}
	return c.close('[')
}

// withoutKey drops an object's member, or the strings of an array that equal name.
func withoutKey(v, name value.Value) (value.Value, error) {
	doc := document(v)
	var c container
	switch doc.Kind() {
	case jsonscan.Members:
		for key, member := range doc.Members() {
			if unquote(key) != name.Str() {
				c.addMember(key, member)
			}
		}
		return c.close('{')
	case jsonscan.Array:
		for element := range doc.Elements() {
			if !isJSONString(element, name.Str()) {
				c.add("", value.View(element.Raw))
			}
		}
		return c.close('[')
	}
	return null, sqlerr.New(sqlerr.InvalidParameter, "cannot delete from a json %s", jsonType(doc))
}

func quoteJSON(s string) string { return string(value.AppendQuoted(nil, s)) }

// appendJSON writes a value as PostgreSQL's to_json does.
func appendJSON(dst []byte, v value.Value, zone *time.Location) []byte {
	switch v.Kind() {
	case value.Decimal:
		if isFinite(v) {
			return append(dst, v.Str()...)
		}
	case value.Bytes:
		return value.AppendQuoted(dst, ToText(v))
	case value.TimestampTZ:
		return append(appendTimestamp(append(dst, '"'), v, zone, true), '"')
	case value.Array, value.Record:
		return value.AppendCompositeJSON(dst, v, func(dst []byte, element value.Value) []byte { return appendJSON(dst, element, zone) })
	}
	return value.AppendJSON(dst, v)
}

func toJSON(name string, arg *Expr) *Expr {
	convert := func(zone *time.Location, v value.Value) (value.Value, error) {
		return newString(value.JSON, value.View(appendJSON(nil, v, zone)))
	}
	o := overload{result: jsonResult(name, tJSON, nil), traits: zoneTraits([]*Expr{arg})}
	o.build = func(args []*Expr) evalFunc { return applyConverter(convert, args[0].eval) }
	return o.applied(name, []*Expr{arg})
}

func buildJSON(name string, open byte, args []*Expr) *Expr {
	eval := func(env *Env, args []*Expr) (value.Value, error) {
		var c container
		key := ""
		for i, a := range args {
			v, err := a.eval(env)
			if err == nil {
				err = env.charge(v.Size())
			}
			switch {
			case err != nil:
				return null, err
			case len(c.text) > MaxString:
				return null, errTooLong
			case open == '[' || i%2 == 1:
				c.add(key, "")
				c.text = appendJSON(c.text, v, env.Zone)
			case v.IsNull() || v.Kind() == value.JSON || v.Kind() == value.Array || v.Kind() == value.Record:
				return null, sqlerr.New(sqlerr.InvalidParameter, "the key of a json object must be a scalar, and not NULL")
			default:
				key = value.View(appendJSON(nil, v, env.Zone))
				if key[0] != '"' {
					key = quoteJSON(key)
				}
			}
		}
		return c.close(open)
	}
	return overload{result: jsonResult(name, tJSON, nil), takesNulls: true, traits: zoneTraits(args), build: withArgs(eval)}.applied(name, args)
}

// genericJSONFunctions returns the json functions whose arguments have no fixed types or number.
func genericJSONFunctions() map[string]genericFunction {
	all := map[string]genericFunction{
		"to_json": func(name string, args []*Expr) (*Expr, error) {
			if len(args) != 1 {
				return nil, nil
			}
			return toJSON(name, args[0]), nil
		},
		"json_build_array": func(name string, args []*Expr) (*Expr, error) { return buildJSON(name, '[', args), nil },
		"json_build_object": func(name string, args []*Expr) (*Expr, error) {
			if len(args)%2 == 1 {
				return nil, sqlerr.New(sqlerr.InvalidParameter, "%s takes a value after each key", name)
			}
			return buildJSON(name, '{', args), nil
		},
		"json_extract_path":      func(name string, args []*Expr) (*Expr, error) { return extractPath(name, args, tJSON, asJSON) },
		"json_extract_path_text": func(name string, args []*Expr) (*Expr, error) { return extractPath(name, args, tText, asText) },
	}
	for name, f := range maps.Clone(all) {
		all[strings.Replace(name, "json", "jsonb", 1)] = f
	}
	all["row_to_json"], all["array_to_json"] = all["to_json"], all["to_json"]
	return all
}

func extractPath(name string, args []*Expr, t value.Type, as func(jsonscan.Value) value.Value) (*Expr, error) {
	if len(args) < 2 {
		return nil, nil
	}
	params := append([]value.Type{tJSON}, slices.Repeat([]value.Type{tText}, len(args)-1)...)
	return invokeOne(name, []overload{defN(name, params, t, func(values []value.Value) (value.Value, error) {
		doc := document(values[0])
		for _, step := range values[1:] {
			doc = jsonStep(doc, step.Str())
		}
		return as(doc), nil
	})}, args)
}

func jsonAccess(step, path string, t value.Type, as func(jsonscan.Value) value.Value) []overload {
	return []overload{
		def2(step, tJSON, tText, t, func(v, name value.Value) (value.Value, error) {
			return as(jsonMember(document(v), name.Str())), nil
		}),
		def2(step, tJSON, tInt, t, func(v, n value.Value) (value.Value, error) { return as(jsonElement(document(v), n.Int())), nil }),
		def2(path, tJSON, tText, t, func(v, steps value.Value) (value.Value, error) {
			doc, err := followPath(document(v), steps.Str())
			return as(doc), err
		}),
	}
}

func jsonOverloads() []overload {
	contains := defMetered("@>", []value.Type{tJSON, tJSON}, tBool, containsJSON)
	return slices.Concat(jsonAccess("->", "#>", tJSON, asJSON), jsonAccess("->>", "#>>", tText, asText), []overload{
		contains, contains.swapped("<@"),
		def2("?", tJSON, tText, tBool, hasKey),
		def2("||", tJSON, tJSON, tJSON, mergeJSON),
		def2("-", tJSON, tText, tJSON, withoutKey),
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
