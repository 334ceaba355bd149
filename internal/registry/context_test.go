package registry

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/twmb/franz-go/pkg/sr"

	"github.com/ingestd/ingestd/config"
	"github.com/ingestd/ingestd/internal/change"
)

// recordOf is a schema that shows by its one field's name which was used.
func recordOf(field string) sr.Schema {
	return sr.Schema{Schema: fmt.Sprintf(`{"type":"record","name":"R","fields":[{"name":%q,"type":"int"}]}`, field)}
}

func (r *rig) wantOn(topic string, id int, field string) {
	r.t.Helper()
	r.wantMessage(change.Message{Topic: topic, Value: framed(id, 2)}, `{"`+field+`":1}`)
}

func TestAnIDIsLookedUpInItsContext(t *testing.T) {
	r := newRig(t)
	r.SeedSchema("local-value", 1, 1, recordOf("local"))
	r.SeedSchema(":.linked:orders-value", 1, 1, recordOf("linked"))
	r.SeedSchema(":.linked:shop.Order", 1, 2, recordOf("by_record"))
	r.wantOn("orders", 1, "linked")
	r.wantOn("local", 1, "local")
	r.wantOn("orders", 1, "linked")

	// These subjects are not named after their topic.
	r.wantOn("other", 2, "by_record")
	err := r.client.Fetch(t.Context(), []change.Message{{Topic: "other", Value: framed(1, 2)}})
	wantError(t, err, `contexts "." and ".linked"`, "set `context`")
	for name, field := range map[string]string{".": "local", ".linked": "linked"} {
		r.connect(config.Registry{URL: r.URL(), Context: name}, true)
		r.wantOn("other", 1, field)
		r.wantOn("orders", 1, field)
	}
	r.connect(config.Registry{URL: r.URL() + "/contexts/.linked"}, true)
	r.wantOn("other", 1, "linked")
}

func TestAReferenceIsInTheContextOfItsReferrer(t *testing.T) {
	const root = `{"schema":"\"R\"","references":[{"name":"R","subject":"shared","version":1}]%s}`
	for _, subject := range []string{`,"subject":":.linked:orders-value"`, ""} {
		r := newRig(t)
		r.SeedSchema("shared", 1, 1, recordOf("local"))
		r.SeedSchema(":.linked:shared", 1, 1, recordOf("linked"))
		r.SeedSchema(":.linked:orders-value", 1, 2, recordOf("unused"))
		r.Intercept(func(w http.ResponseWriter, req *http.Request) bool {
			if req.URL.Path != "/schemas/ids/2" {
				return false
			}
			fmt.Fprintf(w, root, subject)
			return true
		})
		r.wantOn("orders", 2, "linked")
	}
}

func TestManyTopicsShareASchema(t *testing.T) {
	r := newRig(t)
	r.SeedSchema("shop.Order", 1, 1, recordOf("a"))
	for key := range 2 * maxSubjects {
		r.wantOn(fmt.Sprint("orders.", key), 1, "a")
	}
	if kept := len(r.client.schemas); kept > maxSubjects+1 {
		t.Errorf("%d schemas are kept", kept)
	}
}
