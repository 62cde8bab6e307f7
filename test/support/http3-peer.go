// An HTTP/3 client on quic-go, as an independent peer for the tests. It prints a line for each URL: the status,
// the protocol and the SHA-256 of the content. The requests are made at once, on one connection.
package main

import (
	"bytes"
	"crypto/sha256"
	"crypto/tls"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"sync"

	"github.com/lucas-clemente/quic-go/http3"
)

var upload = flag.String("upload", "", "POST this file, in place of a GET")

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func fetch(client *http.Client, url string, content []byte) string {
	method := http.MethodGet
	if content != nil {
		method = http.MethodPost
	}
	request, err := http.NewRequest(method, url, bytes.NewReader(content))
	check(err)
	response, err := client.Do(request)
	check(err)
	defer response.Body.Close()
	sum := sha256.New()
	_, err = io.Copy(sum, response.Body)
	check(err)
	return fmt.Sprintf("%d %s %x", response.StatusCode, response.Proto, sum.Sum(nil))
}

func main() {
	flag.Parse()
	var content []byte
	if *upload != "" {
		var err error
		content, err = os.ReadFile(*upload)
		check(err)
	}
	transport := &http3.RoundTripper{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}
	defer transport.Close()
	client := &http.Client{Transport: transport}
	lines := make([]string, flag.NArg())
	var running sync.WaitGroup
	for index, url := range flag.Args() {
		running.Add(1)
		go func(index int, url string) {
			defer running.Done()
			lines[index] = fetch(client, url, content)
		}(index, url)
	}
	running.Wait()
	for _, line := range lines {
		fmt.Println(line)
	}
}
