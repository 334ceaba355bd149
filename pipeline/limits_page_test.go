package pipeline

import (
	"go/constant"
	"go/token"
	"go/types"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/internal/budget"
)

// constantIn evaluates a constant of any package, which must be written with literals and other constants of its file.
func constantIn(t *testing.T, file, name string) int {
	t.Helper()
	source, err := os.ReadFile("../" + file)
	found := regexp.MustCompile(`(?m)^(?:const |\t)` + name + ` += (.+)$`).FindSubmatch(source)
	if found == nil {
		t.Fatalf("%s has no constant %s: %v", file, name, err)
	}
	literals := regexp.MustCompile(`\b[a-zA-Z]\w*`).ReplaceAllStringFunc(strings.Split(string(found[1]), "//")[0], func(other string) string {
		return strconv.Itoa(constantIn(t, file, other))
	})
	result, err := types.Eval(token.NewFileSet(), nil, token.NoPos, literals)
	if err != nil {
		t.Fatalf("%s of %s: %v", name, file, err)
	}
	n, _ := constant.Int64Val(result.Value)
	return int(n)
}

func TestThePageOfLimitsHasTheCodesNumbers(t *testing.T) {
	in := func(file, name string) int { return constantIn(t, file, name) }
	shares := budget.Of(int64(in("config/root.go", "defaultMemory") - in("internal/daemon/datadir.go", "reservedBytes")))
	// Each row is known by its first words.
	limits := map[string]int{
		"A message,":                 in("internal/change/message.go", "MaxMessageBytes"),
		"Nesting of JSON |":          in("internal/format/jsonscan/scan.go", "maxDepth"),
		"Nesting of Avro":            in("internal/registry/writer.go", "maxDepth"),
		"The decoded rows":           in("internal/format/row.go", "maxRowBytes"),
		"A decoded array":            in("internal/value/composite_text.go", "MaxArrayBytes"),
		"A decimal that comes":       in("internal/format/convert_bytes.go", "maxUnscaledBytes"),
		"A Kafka record batch":       shares.KafkaBatch,
		"A line of a file":           in("internal/source/file_lines.go", "maxLineBytes"),
		"An answer":                  in("internal/registry/remote.go", "maxAnswerBytes"),
		"References":                 in("internal/registry/compile.go", "maxReferences"),
		"Columns":                    in("internal/catalog/table.go", "MaxColumns"),
		"A primary key":              in("internal/kv/kv.go", "MaxKeyBytes"),
		"Digits of a decimal before": in("internal/value/decimal.go", "maxWholeDigits"),
		"Digits of a decimal after":  in("internal/value/decimal.go", "maxFractionDigits"),
		"Text":                       in("internal/sql/syntax/parser.go", "MaxLength"),
		"Words":                      in("internal/sql/syntax/parser.go", "MaxTokens"),
		"Nesting, where":             in("internal/sql/syntax/parser.go", "MaxDepth"),
		"Grouping sets":              in("internal/sql/syntax/grouping.go", "maxGroupingSets"),
		"The state of":               shares.Queries,
		"A computed string":          in("internal/sql/expr/text.go", "MaxString"),
		"Digits of an inexact":       in("internal/sql/expr/decimal_power.go", "maxSeriesDigits"),
		"Nesting of JSON that":       in("internal/sql/expr/json_compare.go", "maxJSONDepth"),
		"A cascade":                  in("operators/trigger.go", "maxDepth"),
		"Firings":                    in("operators/trigger.go", "maxCascaded"),
	}
	page, err := os.ReadFile("../docs/limits.md")
	if err != nil {
		t.Fatal(err)
	}
	units := map[string]int{"": 1, " KiB": 1 << 10, " MiB": 1 << 20}
	for _, row := range regexp.MustCompile(`(?m)^\| \w+ \| (.+ \|) ([\d,]+)( KiB| MiB|) \| .+ \|$`).FindAllStringSubmatch(string(page), -1) {
		n, _ := strconv.Atoi(strings.ReplaceAll(row[2], ",", ""))
		checked := false
		for start, want := range limits {
			if strings.HasPrefix(row[1], start) && n*units[row[3]] == want {
				checked = true
				delete(limits, start)
			}
		}
		if !checked {
			t.Errorf("the code has no such limit: %s", row[0])
		}
	}
	if len(limits) > 0 {
		t.Errorf("the page lacks these limits: %v", limits)
	}
}
