package cli

import (
	"regexp"
	"slices"
	"strings"

	"github.com/ingestd/ingestd/internal/sql/expr"
	"github.com/ingestd/ingestd/internal/sql/syntax"
	"github.com/ingestd/ingestd/pipeline"
)

const (
	firstWords = `select insert update delete upsert merge replace explain values`
	keywords   = firstWords + ` all analyze and as asc between by case cast conflict cross current_date current_timestamp
		default desc distinct do duplicate else end excluded exists false filter from group having ilike in inner
		interval into is join key left like limit matched not nothing null offset on or order returning set
		then true using when where`
)

var (
	plainName = regexp.MustCompile(`^[a-z_][a-z0-9_]*$`)
	// sqlToken is a string or a quoted name, which may be open, a word, or a sign.
	sqlToken = regexp.MustCompile(`'[^']*'?|(?:"[^"]*")*"[^"]*"?|\\?[\pL\pN_]+|\S`)
	wordLike = regexp.MustCompile(`^["\\\pL\pN_]`)
)

func quoteName(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }

// sqlName writes a name as a statement must.
func sqlName(name string) string {
	if plainName.MatchString(name) {
		e, _ := syntax.ParseExpr(name)
		if _, ok := e.(*syntax.ColumnRef); ok {
			return name
		}
	}
	return quoteName(name)
}

// completeSQL returns the word that ends the text before the cursor, and what could take its place.
func completeSQL(tables []pipeline.TableStatus, before, after string) (word string, choices []string) {
	tokens := sqlToken.FindAllString(before, -1)
	if last := len(tokens) - 1; last >= 0 && strings.HasSuffix(before, tokens[last]) {
		if tokens[last][0] == '\'' || strings.Contains(tokens[last], "\n") {
			return "", nil
		}
		if wordLike.MatchString(tokens[last]) {
			word = tokens[last]
			tokens = tokens[:last]
		}
	}
	previous := ";"
	if len(tokens) > 0 {
		previous = strings.ToLower(tokens[len(tokens)-1])
	}
	offerWords := func(words ...string) {
		for _, w := range words {
			if word != strings.ToLower(word) && w[0] != '\\' {
				w = strings.ToUpper(w)
			}
			if strings.HasPrefix(strings.ToLower(w), strings.ToLower(word)) {
				choices = append(choices, w)
			}
		}
	}
	offerName := func(name string) {
		written := sqlName(name)
		if strings.HasPrefix(word, `"`) {
			written = quoteName(name)
		}
		if printable(name) == name && strings.HasPrefix(strings.ToLower(strings.TrimPrefix(written, `"`)), strings.ToLower(strings.TrimPrefix(word, `"`))) {
			choices = append(choices, written)
		}
	}
	offerColumns := func(tables []pipeline.TableStatus) {
		for _, t := range tables {
			for _, c := range t.Columns {
				offerName(c.Name)
			}
		}
	}
	all := slices.Concat(tokens, sqlToken.FindAllString(after, -1))
	switch {
	case strings.HasPrefix(word, `\`):
		offerWords(`\?`, `\d`, `\format`, `\q`, `\timing`)
	case previous == `\format`:
		offerWords(sqlFormats...)
	case previous == `\timing`:
		offerWords("on", "off")
	case previous == ";":
		offerWords(strings.Fields(firstWords)...)
	case slices.Contains([]string{`\d`, `\dt`, "from", "join", "into", "update", "using"}, previous):
		for _, t := range tables {
			offerName(t.Name)
		}
		if previous == "update" && len(tokens) > 1 { // as in DO UPDATE SET
			offerWords("set")
		}
	case previous == "." && len(tokens) > 1:
		offerColumns(mentioned(tables, all, tokens[len(tokens)-2]))
	default:
		offerColumns(mentioned(tables, all, ""))
		if word != "" {
			offerWords(strings.Fields(keywords)...)
			for _, name := range expr.FunctionNames() {
				offerWords(name + "(")
			}
			for _, t := range tables {
				offerName(t.Name)
			}
		}
	}
	slices.Sort(choices)
	choices = slices.Compact(choices)
	// The line editor puts what the choices share in the word's place, which must not take away what was typed.
	if last := len(choices) - 1; last > 0 && word != "" && (len(choices[0]) < len(word) || !strings.HasPrefix(choices[last], choices[0][:len(word)])) {
		for i, c := range choices {
			if len(c) >= len(word) && strings.EqualFold(c[:len(word)], word) && !strings.HasPrefix(c, `"`) {
				choices[i] = word + c[len(word):]
			}
		}
		choices = slices.DeleteFunc(choices, func(c string) bool { return !strings.HasPrefix(c, word) })
	}
	return word, choices
}

// mentioned returns the table that a qualifier stands for, or else those that the tokens name, or else all.
func mentioned(tables []pipeline.TableStatus, tokens []string, qualifier string) (named []pipeline.TableStatus) {
	for _, t := range tables {
		for i, token := range tokens {
			if !strings.EqualFold(token, t.Name) && token != quoteName(t.Name) {
				continue
			}
			alias := tokens[i+1:]
			if len(alias) > 0 && strings.EqualFold(alias[0], "as") {
				alias = alias[1:]
			}
			if strings.EqualFold(token, qualifier) || len(alias) > 0 && strings.EqualFold(alias[0], qualifier) {
				return []pipeline.TableStatus{t}
			}
			named = append(named, t)
		}
	}
	if named == nil {
		return tables
	}
	return named
}
