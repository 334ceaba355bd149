package syntax

// These parse a part of a statement that the caller reads itself, and also return where that part ends.

// ParseExprAt parses the expression that starts at pos.
func ParseExprAt(text string, pos int) (_ Expr, end int, err error) {
	return parseFragment(text, pos, (*parser).expr)
}

// ParseTypeAt parses the name of a type, in the form of Cast.Type.
func ParseTypeAt(text string, pos int) (_ string, end int, err error) {
	return parseFragment(text, pos, (*parser).typeName)
}

// ParseTableNameAt parses the name of a table, with any schema.
func ParseTableNameAt(text string, pos int) (_ Ident, end int, err error) {
	return parseFragment(text, pos, (*parser).tableName)
}

func parseFragment[T any](text string, pos int, parse func(*parser) T) (part T, end int, err error) {
	p := &parser{src: text, tok: lex(text, pos)}
	part, err = run(func() T { return parse(p) })
	return part, p.lastEnd, err
}

// CheckSizeAt applies MaxLength and MaxTokens to the statement that starts at pos, which the functions above do not.
func CheckSizeAt(text string, pos int) error { return checkSize(text, lex(text, pos), false) }
