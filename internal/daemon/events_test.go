package daemon

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

func TestMonitoringPageListsEveryEvent(t *testing.T) {
	const root = "../.."
	scan := newEventScan()
	packages := map[string][]*ast.File{}
	must(t, filepath.WalkDir(root, func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
		case entry.IsDir() && name != root && (entry.Name() == "testdata" || entry.Name()[0] == '.'):
			err = fs.SkipDir
		case strings.HasSuffix(name, ".go") && !strings.HasSuffix(name, "_test.go"):
			var file *ast.File
			// A helper for tests has t.Error and t.Log, and is no part of the program.
			if file, err = parser.ParseFile(scan.fset, name, nil, parser.SkipObjectResolution); err == nil && !imports(file, "testing") {
				packages[filepath.Dir(name)] = append(packages[filepath.Dir(name)], file)
			}
		}
		return err
	}))
	for _, files := range packages {
		scan.inspect(files)
	}
	for _, problem := range scan.problems {
		t.Error(problem)
	}

	page, err := os.ReadFile(root + "/docs/monitoring.md")
	must(t, err)
	inTable := false
	for line := range strings.Lines(string(page)) {
		cells := strings.Split(strings.TrimSpace(line), "|")
		if len(cells) < 3 || strings.HasPrefix(line, "| `event` |") {
			inTable = len(cells) >= 3
			continue
		}
		if !inTable {
			continue
		}
		for _, match := range regexp.MustCompile("`(.*?)`").FindAllStringSubmatch(cells[1], -1) {
			if _, ok := scan.codes[match[1]]; !ok {
				t.Errorf("docs/monitoring.md lists %s twice, or nothing logs it", match[1])
			}
			if len(cells) != 7 || strings.TrimSpace(cells[3]) == "" || strings.TrimSpace(cells[4]) == "" {
				t.Errorf("the row of %s needs five cells: code, level, meaning, what to do, and fields", match[1])
			}
			delete(scan.codes, match[1])
		}
	}
	for code, at := range scan.codes {
		t.Errorf("%s: docs/monitoring.md has no row for the event %s", at, code)
	}
}

func TestEventScan(t *testing.T) {
	scan := newEventScan()
	file, err := parser.ParseFile(scan.fset, "p.go", `package p
func bad() { log.Warn("no code", "error", err); log.Info("made up", "event", "a"+b); log.Info("hidden", others()...) }
const named = "constant"
func fields(n int, code string) []any { return []any{"event", code} }
func (x) tell(code string) { log.Info("helper", fields(1, code)...) }
func good() {
	x.tell("through_two")
	log.Error("plain", "event", named)
	code := "first"
	if late { code = "second" }
	with := log.With("event", code)
	with.Debug("has it")
	stream.Info(ctx)
	frame("event", columns)
}`, parser.SkipObjectResolution)
	must(t, err)
	scan.inspect([]*ast.File{file})
	if got := slices.Sorted(maps.Keys(scan.codes)); !slices.Equal(got, []string{"constant", "first", "second", "through_two"}) {
		t.Errorf("the codes are %q", got)
	}
	if got := strings.Join(scan.problems, "\n"); len(scan.problems) != 3 || strings.Count(got, "p.go:2:") != 3 {
		t.Errorf("the problems are:\n%s", got)
	}
}

// eventScan finds event codes by syntax alone. What it cannot follow is a problem, so none is passed over.
type eventScan struct {
	fset     *token.FileSet
	codes    map[string]token.Position
	problems []string
	// decls are those of the package in hand.
	decls []ast.Decl
}

func newEventScan() *eventScan {
	return &eventScan{fset: token.NewFileSet(), codes: map[string]token.Position{}}
}

func (s *eventScan) problem(at ast.Node, what string) {
	s.problems = append(s.problems, fmt.Sprintf("%s: %s", s.fset.Position(at.Pos()), what))
}

func (s *eventScan) inspect(files []*ast.File) {
	s.decls = nil
	for _, file := range files {
		s.decls = append(s.decls, file.Decls...)
	}
	for _, file := range files {
		for _, decl := range file.Decls {
			for node := range ast.Preorder(decl) {
				if code := codeIn(node); code != nil {
					s.follow(decl, code, 0)
				}
				if isLogCall(file, node) && !s.hasCode(decl, node, 0) && !wrapsLibraryLogger(decl) {
					s.problem(node, "this log call has no event code")
				}
			}
		}
	}
}

// wrapsLibraryLogger is true of the methods that Kafka's client calls, whose logger is made with its code.
func wrapsLibraryLogger(decl ast.Decl) bool {
	f, ok := decl.(*ast.FuncDecl)
	return ok && f.Recv != nil && nameOf(f.Recv.List[0].Type) == "kafkaLogger"
}

var logMethods = []string{"Trace", "Debug", "Info", "Warn", "Error", "Log"}

func isLogCall(file *ast.File, node ast.Node) bool {
	call, ok := node.(*ast.CallExpr)
	if !ok || len(call.Args) == 0 || nameOf(call.Args[0]) == "ctx" {
		return false
	}
	method, ok := call.Fun.(*ast.SelectorExpr)
	return ok && slices.Contains(logMethods, method.Sel.Name) && !imports(file, nameOf(method.X))
}

// codeIn returns what follows the key "event" among a line's fields, or nil.
func codeIn(node ast.Node) ast.Expr {
	var fields []ast.Expr
	switch n := node.(type) {
	case *ast.CallExpr:
		if name := nameOf(n.Fun); name == "With" || name == "append" || slices.Contains(logMethods, name) {
			fields = n.Args
		}
	case *ast.CompositeLit:
		if list, ok := n.Type.(*ast.ArrayType); ok && nameOf(list.Elt) == "any" {
			fields = n.Elts
		}
	}
	for i := 1; i < len(fields); i++ {
		if key, ok := fields[i-1].(*ast.BasicLit); ok && key.Value == `"event"` {
			return fields[i]
		}
	}
	return nil
}

const deepestHelper = 4

// hasCode reports whether a call gets a code from its arguments or its logger, or from what either is made of.
func (s *eventScan) hasCode(in ast.Decl, node ast.Node, depth int) bool {
	if found := codeIn(node) != nil; found || depth > deepestHelper {
		return found
	}
	var sources []ast.Expr
	switch n := node.(type) {
	case *ast.Ident:
		sources = assigned(in, n.Name)
	case *ast.CallExpr:
		if method, ok := n.Fun.(*ast.SelectorExpr); ok {
			sources = append(sources, method.X)
		}
		if n.Ellipsis.IsValid() || nameOf(n.Fun) == "append" {
			sources = append(sources, n.Args...)
		}
		for _, decl := range s.decls {
			if f, ok := decl.(*ast.FuncDecl); ok && depth > 0 && f.Name.Name == nameOf(n.Fun) {
				for inner := range ast.Preorder(f) {
					if r, ok := inner.(*ast.ReturnStmt); ok && len(r.Results) == 1 && s.hasCode(f, r.Results[0], depth+1) {
						return true
					}
				}
			}
		}
	}
	return slices.ContainsFunc(sources, func(e ast.Expr) bool { return s.hasCode(in, e, depth+1) })
}

// follow records every string that code can be, through variables, constants and parameters.
func (s *eventScan) follow(in ast.Decl, code ast.Expr, depth int) {
	found := false
	next := func(in ast.Decl, values ...ast.Expr) {
		for _, value := range values {
			found = true
			s.follow(in, value, depth+1)
		}
	}
	if literal, ok := code.(*ast.BasicLit); ok {
		text, err := strconv.Unquote(literal.Value)
		s.codes[text], found = s.fset.Position(code.Pos()), err == nil
	} else if name, ok := code.(*ast.Ident); ok && depth < deepestHelper {
		next(in, assigned(in, name.Name)...)
		helper, position := parameter(in, name.Name)
		for _, decl := range s.decls {
			if _, ok := decl.(*ast.GenDecl); ok {
				next(decl, assigned(decl, name.Name)...)
			}
			for node := range ast.Preorder(decl) {
				if call, ok := node.(*ast.CallExpr); ok && helper != "" && nameOf(call.Fun) == helper && position < len(call.Args) {
					next(decl, call.Args[position])
				}
			}
		}
	}
	if !found {
		s.problem(code, "this event code is not a fixed string")
	}
}

func parameter(in ast.Decl, name string) (function string, position int) {
	if f, ok := in.(*ast.FuncDecl); ok {
		for _, field := range f.Type.Params.List {
			for _, n := range field.Names {
				if n.Name == name {
					return f.Name.Name, position
				}
				position++
			}
		}
	}
	return "", 0
}

func assigned(in ast.Decl, name string) (values []ast.Expr) {
	for node := range ast.Preorder(in) {
		switch n := node.(type) {
		case *ast.AssignStmt:
			for i, left := range n.Lhs {
				if variable, ok := left.(*ast.Ident); ok && variable.Name == name {
					values = append(values, n.Rhs[min(i, len(n.Rhs)-1)])
				}
			}
		case *ast.ValueSpec:
			for i, left := range n.Names {
				if left.Name == name && i < len(n.Values) {
					values = append(values, n.Values[i])
				}
			}
		}
	}
	return values
}

func nameOf(e ast.Expr) string {
	switch e := e.(type) {
	case *ast.Ident:
		return e.Name
	case *ast.SelectorExpr:
		return e.Sel.Name
	}
	return ""
}

func imports(file *ast.File, name string) bool {
	return slices.ContainsFunc(file.Imports, func(spec *ast.ImportSpec) bool {
		return path.Base(strings.Trim(spec.Path.Value, `"`)) == name
	})
}
