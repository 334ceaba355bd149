package expr

import (
	"slices"
	"strconv"
	"strings"

	"github.com/ingestd/ingestd/internal/format/jsonscan"
	"github.com/ingestd/ingestd/internal/sqlerr"
	"github.com/ingestd/ingestd/internal/value"
)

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

func isContainer(doc jsonscan.Value) bool {
	return doc.Kind() == jsonscan.Members || doc.Kind() == jsonscan.Array
}

func needContainer(doc jsonscan.Value) error {
	if !isContainer(doc) {
		return sqlerr.New(sqlerr.InvalidParameter, "a json object or array is needed, not a json %s", jsonType(doc))
	}
	return nil
}

// without drops the members of an object, or the strings of an array, that are unwanted.
func without(doc jsonscan.Value, unwanted func(string) bool) (value.Value, error) {
	if err := needContainer(doc); err != nil {
		return null, err
	}
	var c container
	for key, member := range doc.Members() {
		if !unwanted(unquote(key)) {
			c.addMember(key, member)
		}
	}
	for element := range doc.Elements() {
		if element.Kind() != jsonscan.String || !unwanted(unquote(element)) {
			c.add("", value.View(element.Raw))
		}
	}
	return c.close(doc.Raw[0])
}

func withoutKey(v, name value.Value) (value.Value, error) {
	return without(document(v), func(key string) bool { return key == name.Str() })
}

func withoutKeys(v, names value.Value) (value.Value, error) {
	set := newSortedSet(names)
	return without(document(v), func(key string) bool { return set.search(value.NewText(key)).Bool() })
}

func withoutElement(env *Env, args meteredArgs) (value.Value, error) {
	if err := needJSON(jsonscan.Array, document(args[0])); err != nil {
		return null, err
	}
	return jsonEdit{action: deleteItem}.apply(env, args[0], value.NewArray(value.NewText(args[1].String())))
}

// An editAction is what happens to the item at the end of a path.
type editAction uint8

const (
	deleteItem editAction = iota
	replaceItem
	replaceOrAddItem
	insertBefore
	insertAfter
)

// A jsonEdit changes the item that a path leads to. If an earlier step leads nowhere, it changes nothing.
type jsonEdit struct {
	action editAction
	item   string
}

func (e jsonEdit) apply(env *Env, v, path value.Value) (value.Value, error) {
	doc := document(v)
	if err := needContainer(doc); err != nil {
		return null, err
	}
	if len(doc.Raw) == len("{}") && e.action < replaceOrAddItem {
		return v, nil
	}
	if path.Len() > maxJSONDepth {
		return null, errJSONDepth
	}
	return e.descend(env, doc, slices.Collect(path.Elements()))
}

func (e jsonEdit) descend(env *Env, doc jsonscan.Value, path []value.Value) (value.Value, error) {
	switch err := env.charge(len(doc.Raw)); {
	case err != nil:
		return null, err
	case len(path) > 0 && path[0].IsNull():
		return null, sqlerr.New(sqlerr.NullValue, "a step of a json path must not be NULL")
	case len(path) == 0 || !isContainer(doc):
		return asJSON(doc), nil
	case doc.Kind() == jsonscan.Array:
		return e.inArray(env, doc, path[0].Str(), path[1:])
	}
	return e.inObject(env, doc, path[0].Str(), path[1:])
}

// addEdited adds what becomes of the item that a step has led to.
func (e jsonEdit) addEdited(env *Env, c *container, quotedKey string, old jsonscan.Value, rest []value.Value) error {
	switch {
	case len(rest) > 0:
		edited, err := e.descend(env, old, rest)
		c.add(quotedKey, edited.Str())
		return err
	case e.action == deleteItem:
	case e.action < insertBefore:
		c.add(quotedKey, e.item)
	case quotedKey != "":
		return sqlerr.New(sqlerr.InvalidParameter, "jsonb_insert cannot replace a member: use jsonb_set")
	case e.action == insertBefore:
		c.add("", e.item+","+value.View(old.Raw))
	default:
		c.add("", value.View(old.Raw)+","+e.item)
	}
	return nil
}

func (e jsonEdit) inObject(env *Env, doc jsonscan.Value, name string, rest []value.Value) (value.Value, error) {
	var c container
	found := false
	for key, member := range doc.Members() {
		if unquote(key) != name {
			c.addMember(key, member)
		} else if !found {
			found = true
			if err := e.addEdited(env, &c, value.View(key.Raw), jsonMember(doc, name), rest); err != nil {
				return null, err
			}
		}
	}
	if !found && len(rest) == 0 && e.action >= replaceOrAddItem {
		c.add(quoteJSON(name), e.item)
	}
	return c.close('{')
}

func (e jsonEdit) inArray(env *Env, doc jsonscan.Value, step string, rest []value.Value) (value.Value, error) {
	at, err := strconv.ParseInt(strings.TrimLeft(step, " "), 10, 32)
	if err != nil {
		return null, sqlerr.New(sqlerr.InvalidText, "a step of a json path into an array must be an integer")
	}
	if at < 0 {
		at += jsonArrayLength(doc)
	}
	var c container
	adds := len(rest) == 0 && e.action >= replaceOrAddItem
	if adds && at < 0 {
		c.add("", e.item)
	}
	var n int64
	for element := range doc.Elements() {
		if n != at {
			c.add("", value.View(element.Raw))
		} else if err := e.addEdited(env, &c, "", element, rest); err != nil {
			return null, err
		}
		n++
	}
	if adds && at >= n {
		c.add("", e.item)
	}
	return c.close('[')
}

// defEdit defines a function of a document, a path, an item and a flag that chooses the action.
func defEdit(name string, ifFalse, ifTrue editAction) overload {
	return defMetered(name, []value.Type{tJSON, tTexts, tJSON, tBool}, tJSON, func(env *Env, args meteredArgs) (value.Value, error) {
		e := jsonEdit{action: ifFalse, item: args[2].Str()}
		if args[3].Bool() {
			e.action = ifTrue
		}
		return e.apply(env, args[0], args[1])
	})
}

// A jsonWriter writes a whole document again.
type jsonWriter struct {
	env     *Env
	members memberIterator
	// dropsNulls leaves out the members that are null, and indents puts each item on a line of its own.
	dropsNulls, indents bool
	out                 []byte
}

func (w *jsonWriter) write(doc jsonscan.Value, depth int) error {
	switch err := w.env.charge(len(doc.Raw)); {
	case err != nil:
		return err
	case len(w.out) > MaxString:
		return errTooLong
	case !isContainer(doc):
		w.out = append(w.out, doc.Raw...)
		return nil
	case depth == maxJSONDepth:
		return errJSONDepth
	}
	w.out = append(w.out, doc.Raw[0])
	gap := ""
	for key, member := range w.members(doc) {
		if w.dropsNulls && member.Kind() == jsonscan.Null {
			continue
		}
		if err := w.writeItem(gap, key, member, depth+1); err != nil {
			return err
		}
		gap = ","
	}
	for element := range doc.Elements() {
		if err := w.writeItem(gap, jsonscan.Value{}, element, depth+1); err != nil {
			return err
		}
		gap = ","
	}
	w.startLine(depth)
	w.out = append(w.out, doc.Raw[len(doc.Raw)-1])
	return nil
}

func (w *jsonWriter) writeItem(gap string, key, item jsonscan.Value, depth int) error {
	w.out = append(w.out, gap...)
	w.startLine(depth)
	if key.Kind() != jsonscan.Absent {
		if w.out = append(append(w.out, key.Raw...), ':'); w.indents {
			w.out = append(w.out, ' ')
		}
	}
	return w.write(item, depth)
}

func (w *jsonWriter) startLine(depth int) {
	if w.indents {
		w.out = append(append(w.out, '\n'), strings.Repeat("    ", depth)...)
	}
}

func defRewrite(name string, result value.Type, style jsonWriter) overload {
	return defMetered(name, []value.Type{tJSON}, result, func(env *Env, args meteredArgs) (value.Value, error) {
		w := style
		w.env = env
		if err := w.write(document(args[0]), 0); err != nil {
			return null, err
		}
		return newString(result.Kind, value.View(w.out))
	})
}

func jsonEditOverloads() []overload {
	set, insert := defEdit("jsonb_set", replaceItem, replaceOrAddItem), defEdit("jsonb_insert", insertBefore, insertAfter)
	return []overload{
		def2("||", tJSON, tJSON, tJSON, mergeJSON),
		def2("-", tJSON, tText, tJSON, withoutKey),
		def2("-", tJSON, tTexts, tJSON, withoutKeys),
		defMetered("-", []value.Type{tJSON, tInt}, tJSON, withoutElement),
		defMetered("#-", []value.Type{tJSON, tTexts}, tJSON, func(env *Env, args meteredArgs) (value.Value, error) {
			return jsonEdit{action: deleteItem}.apply(env, args[0], args[1])
		}),
		set, set.withDefault(value.NewBool(true)),
		insert, insert.withDefault(value.NewBool(false)),
		defRewrite("json_strip_nulls", tJSON, jsonWriter{members: jsonscan.Value.Members, dropsNulls: true}),
		defRewrite("jsonb_strip_nulls", tJSON, jsonWriter{members: jsonbMembers, dropsNulls: true}),
		defRewrite("jsonb_pretty", tText, jsonWriter{members: jsonbMembers, indents: true}),
	}
}
