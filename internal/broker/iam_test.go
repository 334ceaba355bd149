package broker

import (
	"strings"
	"testing"

	"github.com/ingestd/ingestd/config"
)

func TestRegionComesFromTheBrokersName(t *testing.T) {
	t.Setenv("AWS_REGION", "us-east-1")
	for address, region := range map[string]string{
		"b-1.shop.abc123.c2.kafka.eu-west-1.amazonaws.com:9098":            "eu-west-1",
		"boot-abc123.c1.kafka-serverless.us-gov-west-1.amazonaws.com:9098": "us-gov-west-1",
	} {
		m := newIAM(config.AWS{AccessKeyID: "AKID", SecretAccessKey: "secret"}, []string{address})
		// This only makes the message.
		_, message, err := m.Authenticate(t.Context(), address)
		if err != nil || m.chain.Region != region || !strings.Contains(string(message), "/"+region+"/kafka-cluster/") {
			t.Errorf("%s: region %q, message %s, error %v", address, m.chain.Region, message, err)
		}
	}
}
