package httpapi

import (
	"encoding/json"
	"maps"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/ingestd/ingestd/internal/server"
	"github.com/ingestd/ingestd/pipeline"
	"github.com/ingestd/ingestd/sink/outbound"
)

func TestDescriptionEqualsTheRoutes(t *testing.T) {
	var served struct {
		Paths map[string]map[string]struct {
			Security   *[]struct{}
			Parameters []struct {
				Ref string `json:"$ref"`
			}
		}
		Components map[string]map[string]struct {
			Name, In string
			Schema   struct{ Type string }
		}
	}
	body := start(t, notes).get("/v1/openapi.json").ok().body
	check(json.Unmarshal([]byte(body), &served))
	described, routed := map[string]string{}, map[string]string{}
	for at, operations := range served.Paths {
		for method, operation := range operations {
			var words []string
			for _, ref := range operation.Parameters {
				p := served.Components["parameters"][path.Base(ref.Ref)]
				if words = append(words, p.In+":"+p.Name); (p.Schema.Type == "array") != slices.Contains(repeatable, p.Name) {
					t.Errorf("%s has the type %s", p.Name, p.Schema.Type)
				}
			}
			if operation.Security != nil && len(*operation.Security) == 0 {
				words = append(words, "probe")
			}
			described[strings.ToUpper(method)+" "+at] = strings.Join(words, " ")
		}
	}
	for _, r := range routes {
		var words []string
		for _, match := range regexp.MustCompile(`\{(\w+)\}`).FindAllStringSubmatch(r.path, -1) {
			words = append(words, "path:"+match[1])
		}
		for _, name := range r.parameters {
			words = append(words, "query:"+name)
		}
		if r.probe {
			words = append(words, "probe")
		}
		routed[r.method+" "+r.path] = strings.Join(words, " ")
	}
	if !maps.Equal(described, routed) {
		t.Errorf("described: %q\nrouted:    %q", described, routed)
	}
	for _, ref := range regexp.MustCompile(`"#/components/(\w+)/(\w+)"`).FindAllStringSubmatch(body, -1) {
		if _, found := served.Components[ref[1]][ref[2]]; !found {
			t.Errorf("%s refers to nothing", ref[0])
		}
	}
}

// troubled adds a sink that is down, and a silent source, to a database's status.
type troubled struct{ server.Database }

func (d troubled) Status() (*pipeline.Status, error) {
	status, err := d.Database.Status()
	status.Sinks, status.Blocked = []outbound.Status{{Name: "out", State: "down", Changes: 5, Backlog: 7}}, []string{"the sink"}
	status.Shards = []pipeline.ShardStatus{{Owner: "here:8640"}}
	status.Pipelines[0].Freshness = &pipeline.Freshness{Silent: true, SilentSeconds: 400, AgeSeconds: 500}
	return status, err
}

// startBusy has every metric.
func startBusy(t *testing.T) *rig {
	r := startWith(t, notesFromFile, func(db server.Database) server.Database { return troubled{db} })
	r.put("notes.jsonl", "{\"id\":1}\n{\"id\":1}\n{\"id\":2}\n")
	r.shard.Ingest(false)
	r.eventually(func() bool { return r.get("/readyz").status == 200 })
	return r
}

func TestMetrics(t *testing.T) {
	r := startBusy(t)
	r.get("/v1/tables").ok().has(`"name":"notes","rows":2`)
	r.get("/v1/status").ok().has(`"caught_up":true`, `"blocked":["the sink"]`)
	scraped := r.get("/metrics").ok()
	scraped.has(`ingestd_pipeline_events_total{pipeline="notes"} 3`, `ingestd_pipeline_inserts_total{pipeline="notes"} 2`,
		`ingestd_pipeline_state{pipeline="notes",state="running"} 1`, `ingestd_pipeline_state{pipeline="notes",state="halted"} 0`,
		`ingestd_pipeline_lag_known{pipeline="notes"} 1`, `ingestd_partition_offset{partition="0",pipeline="notes",topic="notes.jsonl"} 27`,
		`ingestd_table_rows{table="notes"} 2`, `ingestd_sink_state{sink="out",state="down"} 1`, `ingestd_sink_backlog_bytes{sink="out"} 7`,
		`ingestd_pipeline_source_silent{pipeline="notes"} 1`, `ingestd_pipeline_silent_seconds{pipeline="notes"} 400`, `ingestd_pipeline_age_seconds{pipeline="notes"} 500`,
		"ingestd_ingestion_blocked 1", `ingestd_http_requests_total{route="/v1/status",status="200"} 1`, `ingestd_build_info{version="v0"} 1`, "\ngo_goroutines ")

	alerts, manual := string(must(os.ReadFile("../../../packaging/alerts.yml"))), string(must(os.ReadFile("../../../docs/monitoring.md")))
	named := regexp.MustCompile(`\bingestd_\w+`).FindAllString(alerts+manual, -1)
	for _, name := range named {
		if !strings.Contains(scraped.body, "# TYPE "+name+" ") {
			t.Errorf("the alerts or the manual name %s, which is no metric", name)
		}
	}
	for _, match := range regexp.MustCompile(`(ingestd_\w+_state)\{state=~?"(.*?)"`).FindAllStringSubmatch(alerts, -1) {
		for state := range strings.SplitSeq(match[2], "|") {
			if !regexp.MustCompile(match[1] + `\{.*state="` + state + `"`).MatchString(scraped.body) {
				t.Errorf("%s has no state %s", match[1], state)
			}
		}
	}
	for _, match := range regexp.MustCompile(`# TYPE (ingestd_\w+)`).FindAllStringSubmatch(scraped.body, -1) {
		if !strings.Contains(manual, "`"+match[1]+"`") {
			t.Errorf("docs/monitoring.md lacks %s", match[1])
		}
	}
}
