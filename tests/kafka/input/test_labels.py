"""Labels that a producer spells unlike the corpus."""

import json


def test_a_label_in_another_spelling_earns_the_same(scene):
    scene.create_topic(1)
    records = map(json.loads, scene.queries(30))
    scene.produce([json.dumps(r | {"label": f" {r['label']}.0"}).encode() for r in records])
    member = scene.start("a")
    scene.assert_exact(member)
    assert member.status().unknown_labels == 0
