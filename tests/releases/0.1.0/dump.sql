--
-- PostgreSQL database dump
--


-- Dumped from database version 15.20 (Debian 15.20-0+deb12u1)
-- Dumped by pg_dump version 15.20 (Debian 15.20-0+deb12u1)

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

--
-- Name: audit; Type: EXTENSION; Schema: -; Owner: -
--

CREATE EXTENSION IF NOT EXISTS audit WITH SCHEMA public;


--
-- Name: EXTENSION audit; Type: COMMENT; Schema: -; Owner: -
--

COMMENT ON EXTENSION audit IS 'records who changed what, in a trail that proves it is whole';


--
-- Name: grant_for(integer); Type: FUNCTION; Schema: public; Owner: -
--

CREATE FUNCTION public.grant_for(household integer) RETURNS integer
    LANGUAGE sql
    AS $$SELECT household * 30$$;


SET default_tablespace = '';

SET default_table_access_method = heap;

--
-- Name: note; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.note (
    body text
);


--
-- Name: payment; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.payment (
    id integer,
    year integer,
    amount numeric
)
PARTITION BY LIST (year);


--
-- Name: payment_2025; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.payment_2025 (
    id integer,
    year integer,
    amount numeric
);


--
-- Name: payment_2026; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.payment_2026 (
    id integer,
    year integer,
    amount numeric
);


--
-- Name: person; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.person (
    id integer NOT NULL,
    name text,
    national_id text,
    last_seen date
);


--
-- Name: payment_2025; Type: TABLE ATTACH; Schema: public; Owner: -
--

ALTER TABLE ONLY public.payment ATTACH PARTITION public.payment_2025 FOR VALUES IN (2025);


--
-- Name: payment_2026; Type: TABLE ATTACH; Schema: public; Owner: -
--

ALTER TABLE ONLY public.payment ATTACH PARTITION public.payment_2026 FOR VALUES IN (2026);


--
-- Data for Name: cursor; Type: TABLE DATA; Schema: audit; Owner: -
--

COPY audit.cursor (delivered_seq, until_seq, last_success, stopped_at, retired_at, again, backend, last_error, bookmark, destination) FROM stdin;
23	\N	2026-12-21 18:35:40.268137+00	\N	\N	f	file	\N	10123501:18126:1797878140:e0d2410634f75c47	{"file_keep_days":{"source":"default","value":"0"},"file_path":{"source":"database","value":"audit.jsonl"}}
\.


--
-- Data for Name: entry; Type: TABLE DATA; Schema: audit; Owner: -
--

COPY audit.entry (seq, record, ts, tx_ts, txid, old_record, table_id, statement, run, transient, node, database, model, method, action, user_id, user_login, db_user, db_role, client_addr, application, prev, hash, salt, key_digest, values_digest, res_id, old_res_id, context, old_values, new_values, extra_data) FROM stdin;
1	\N	2026-12-21 18:35:39.223021+00	2026-12-21 18:35:39.223021+00	730	\N	\N	1	1	\N	db1	registry	audit	\N	config	\N	\N	\N	\N	\N	\N	\\x0000000000000000000000000000000000000000000000000000000000000000	\\xe368bcd62d942ae2d66b3a9dab01fdcbf42e47e7561cbe24a01152a919492774	\\xfdbb3390fb6dca2ef881be5dae3cb0f5	\N	\N	\N	\N	\N	{}	{"node":{"source":"config file","value":"db1"},"signing_key_file":{"source":"config file","value":"audit.key"}}	\N
2	\N	2026-12-21 18:35:39.216518+00	2026-12-21 18:35:39.223021+00	726	\N	\N	1	\N	\N	db1	registry	audit.setting	create	\N	\N	\N	postgres	postgres	\N	psql	\\xe368bcd62d942ae2d66b3a9dab01fdcbf42e47e7561cbe24a01152a919492774	\\x5152951feb8fb71f32c471bcbf65dbacc9057cf27d71280dd70ee94c1acf0d9c	\\xa09f77a00363ff41ebe240442f939d9d	\N	\N	"file_path"	\N	\N	\N	{"value":"audit.jsonl"}	\N
3	\N	2026-12-21 18:35:39.218878+00	2026-12-21 18:35:39.223021+00	727	\N	\N	1	\N	\N	db1	registry	audit.setting	create	\N	\N	\N	postgres	postgres	\N	psql	\N	\\x003f291f5bbba4782d33f1c3ede7c7cff1cfc40234548ec92da10a0284e836fc	\\xa9705b999f42ec83197c5bc32b8f8c8e	\N	\N	"backend_file"	\N	\N	\N	{"value":"on"}	\N
4	\N	2026-12-21 18:35:39.220367+00	2026-12-21 18:35:39.223021+00	728	\N	\N	1	3	\N	db1	registry	audit.setting	create	\N	\N	\N	postgres	postgres	\N	psql	\N	\\x898c47669ed47c8a7e22df844ce7d4dcfcfbd6ae40f30bad4c3234b1018e9cec	\\xc0d09acc25a287609dae79a06dc3a9f4	\N	\N	"http_batch_size"	\N	\N	\N	{"value":"20"}	\N
5	\N	2026-12-21 18:35:39.25075+00	2026-12-21 18:35:39.25075+00	733	\N	1	1	1	\N	db1	registry	audit.rule	create	\N	\N	\N	postgres	postgres	\N	psql	\\x898c47669ed47c8a7e22df844ce7d4dcfcfbd6ae40f30bad4c3234b1018e9cec	\\x2f0576bcaee49c7bf74417fcedbf428b8e4d2230cfa6526ef48163f40010147e	\\x37ff0f1ae5b83af7270aa85b2b428aea	\N	\N	\N	\N	\N	\N	{"mask":["national_id"],"model":"public.people","fields":null,"actions":null,"enabled":true,"exclude":["last_seen"],"log_write":true,"log_create":true,"log_unlink":true,"post_to_chatter":true}	{"key":["id"],"empty":true,"columns":[{"name":"gone","type":"integer"},{"name":"id","type":"integer"},{"name":"name","type":"text"},{"name":"national_id","type":"text"},{"name":"last_seen","type":"date"}]}
6	\N	2026-12-21 18:35:39.262609+00	2026-12-21 18:35:39.262609+00	735	\N	1	1	1	\N	db1	registry	public.people	ddl	\N	\N	\N	postgres	postgres	\N	psql	\N	\\xc623aacde9af40def76fcce717389803c168f013094b32c869d02b6d76e02049	\\x9bc321d929cf2607fa65172ec3f7c2a9	\N	\N	\N	\N	\N	\N	\N	{"changes":[{"change":"drop_column","column":"gone"}],"command":"ALTER TABLE"}
7	1099511627817	2026-12-21 18:35:39.264867+00	2026-12-21 18:35:39.264886+00	736	\N	1	1	\N	\N	db1	registry	public.people	create	\N	\N	\N	postgres	postgres	\N	psql	\\xc623aacde9af40def76fcce717389803c168f013094b32c869d02b6d76e02049	\\xaaa95cf1869affb47e8d9a1dc8745f8428bd6325683a6367a1a343885d17133c	\\xaf844ab83d986e0c1b5626312a29e066	\N	\N	41	\N	\N	\N	{"id":41,"name":"Old Name","national_id":"[masked]"}	\N
9	\N	2026-12-21 18:35:39.270966+00	2026-12-21 18:35:39.270966+00	738	\N	1	1	1	\N	db1	registry	public.person	ddl	\N	\N	\N	postgres	postgres	\N	psql	\N	\\xfa52ca67228b756c82c233a86c03546e4a48762dca0834b51a8317ae085cad21	\\x5cadd20d29e9dad1940181ef2616b7fb	\N	\N	\N	\N	\N	\N	\N	{"changes":[{"to":"public.person","from":"public.people","change":"rename_table"}],"command":"ALTER TABLE"}
10	\N	2026-12-21 18:35:39.294544+00	2026-12-21 18:35:39.294544+00	744	\N	2	1	1	\N	db1	registry	audit.rule	create	\N	\N	\N	postgres	postgres	\N	psql	\\xfa52ca67228b756c82c233a86c03546e4a48762dca0834b51a8317ae085cad21	\\xbf294c35188f909ebe46b2f4da6f5718a6ac34532672f5d5221c5bb5d3566780	\\xc4153f54eff3ca25d98064baa4f18776	\N	\N	\N	\N	\N	\N	{"mask":null,"model":"public.payment","fields":null,"actions":null,"enabled":true,"exclude":null,"log_write":true,"log_create":true,"log_unlink":true,"post_to_chatter":false}	{"key":[],"empty":true,"columns":[{"name":"id","type":"integer"},{"name":"year","type":"integer"},{"name":"amount","type":"numeric"}]}
11	\N	2026-12-21 18:35:39.309042+00	2026-12-21 18:35:39.309042+00	746	\N	3	1	1	\N	db1	registry	audit.rule	create	\N	\N	\N	postgres	postgres	\N	psql	\\xbf294c35188f909ebe46b2f4da6f5718a6ac34532672f5d5221c5bb5d3566780	\\x64032da9c56ce7442b5ec02d460a854c4b8357e19d533d4e3ba4410c0e907b8a	\\x57c108c972c49cc72fa165a56262e254	\N	\N	\N	\N	\N	\N	{"mask":null,"model":"public.note","fields":null,"actions":null,"enabled":true,"exclude":null,"log_write":true,"log_create":true,"log_unlink":true,"post_to_chatter":false}	{"key":[],"empty":true,"columns":[{"name":"body","type":"text"}]}
12	\N	2026-12-21 18:35:39.317811+00	2026-12-21 18:35:39.317811+00	748	\N	3	1	1	\N	db1	registry	audit.rule	write	\N	\N	\N	postgres	postgres	\N	psql	\N	\\xa8ac7d4b28519ce50bca2b6fd0175d14103fb5691070dfdc3978418fa822dc5d	\\xb72bcfea6fc7a648dab624f739ca1d80	\N	\N	\N	\N	\N	{"mask":null,"model":"public.note","fields":null,"actions":null,"enabled":true,"exclude":null,"log_write":true,"log_create":true,"log_unlink":true,"post_to_chatter":false}	{"mask":null,"model":"public.note","fields":null,"actions":null,"enabled":false,"exclude":null,"log_write":true,"log_create":true,"log_unlink":true,"post_to_chatter":false}	{"key":[],"empty":true,"columns":[{"name":"body","type":"text"}]}
13	\N	2026-12-21 18:35:39.326239+00	2026-12-21 18:35:39.326239+00	751	\N	4	1	1	\N	db1	registry	audit.rule	create	\N	\N	\N	postgres	postgres	\N	psql	\N	\\x3acfb2452ef021aa757733cc038de35f2c5261e5d2207ffc5f4381ec420b218a	\\xaea4012c1c7634955677da9612b5ed4d	\N	\N	\N	\N	\N	\N	{"model":"public.grant_for","function":"\\"public\\".\\"grant_for\\"(\\"pg_catalog\\".\\"int4\\")","log_arguments":true}	\N
14	1099511627818	2026-12-21 18:35:39.329927+00	2026-12-21 18:35:39.331801+00	752	1099511627817	1	1	1	\N	db1	registry	public.person	write	\N	7	ann	postgres	postgres	\N	psql	\\x3acfb2452ef021aa757733cc038de35f2c5261e5d2207ffc5f4381ec420b218a	\\xe804371ce931271eb83b9cc069ff33cf92b63f96bd715baf94745dd054fa5976	\\xa6e6ec3aea23f4a66338e0226661369e	\N	\N	42	41	{"request":"r-118"}	{"id":41,"name":"Old Name"}	{"id":42,"name":"Zoë \\"\\\\\\"\\t\\n"}	\N
15	1099511627818	2026-12-21 18:35:39.330412+00	2026-12-21 18:35:39.331801+00	752	\N	1	2	1	\N	db1	registry	public.person	\N	enroll	7	ann	postgres	postgres	\N	psql	\N	\\xc1a79a9d4f40d24160e99861590a7e57a7c5efb56cc42f8e59eac78bf882ab4d	\\x91b9dae871a2aa4e709754c2e0ce0e48	\N	\N	42	\N	{"request":"r-118"}	\N	\N	{"program_id":7}
16	\N	2026-12-21 18:35:39.330837+00	2026-12-21 18:35:39.331801+00	752	\N	4	3	1	\N	db1	registry	public.grant_for	call	\N	7	ann	postgres	postgres	\N	psql	\N	\\xdf9697185d281063f5eda2158834b0b2a7a45885dc8e64bd6320fc8efc38bebc	\\x2dd5d4d555c985b137a4b68a2d67079d	\N	\N	\N	\N	{"request":"r-118"}	\N	{"household":4}	\N
17	\N	2026-12-21 18:35:39.331317+00	2026-12-21 18:35:39.331801+00	752	\N	2	3	\N	\N	db1	registry	public.payment	create	\N	7	ann	postgres	postgres	\N	psql	\N	\\x67198135f2df4d05476b98b5db0ada6d35c563694b79f21ce76810310e2971a5	\\x82ca81a72799bc23718423ed0b7fc8a9	\N	\N	\N	\N	{"request":"r-118"}	\N	{"id":1,"year":2025,"amount":120}	\N
18	\N	2026-12-21 18:35:39.331439+00	2026-12-21 18:35:39.331801+00	752	\N	2	3	2	\N	db1	registry	public.payment	create	\N	7	ann	postgres	postgres	\N	psql	\N	\\x02597c3d31e5d38ce925c0ee5065ea6390d9e24bf49de1231922aa7b5632521f	\\xfc75c9977d08907b2a3c828325d6c334	\N	\N	\N	\N	{"request":"r-118"}	\N	{"id":2,"year":2026,"amount":1234567890123456789012345678901234567890.50}	\N
8	\N	2026-12-21 18:35:39.264886+00	2026-12-21 18:35:39.264886+00	736	\N	1	1	2	\N	db1	registry	public.people	create	\N	\N	\N	postgres	postgres	\N	psql	\N	\\xee5e18f1559bf9711a2622916a0dde5414bec62806894e43851f2563048debab	\N	\\x934e4738c53997242c2aecd351df242285610845eae8018160d334ecd5571247	\\x28975ab27e85b458c8f3b61aebba5fef45024b660808a8a563dc3ce529761d4f	\N	\N	\N	\N	\N	\N
19	\N	2026-12-21 18:35:39.331801+00	2026-12-21 18:35:39.331801+00	752	\N	1	4	1	\N	db1	registry	public.person	unlink	\N	7	ann	postgres	postgres	\N	psql	\N	\\x5490b0271516641f4a90e72777f871d0e492a5a53fd959dc42164c7889985051	\N	\\xac7ebcb447db45eefb8933d146aa3dc3549e0d0fd3e2a1ff1f8514eb3dc8dd10	\\xa1547f07a10e97d8eb21860ebd1e5d509d44ec8e9431063d37088abd23392f35	\N	\N	\N	\N	\N	\N
20	\N	2026-12-21 18:35:39.375455+00	2026-12-21 18:35:39.375455+00	757	\N	1	1	1	\N	db1	registry	audit	\N	erase	\N	\N	postgres	postgres	\N	psql	\\x5490b0271516641f4a90e72777f871d0e492a5a53fd959dc42164c7889985051	\\x8b8d84bca302464790920d733dc95a5cbc27990e7971826dac84830c4af191ff	\\x7b62c3020c6397284f3bfe31129213d7	\N	\N	\N	\N	\N	\N	\N	{"seqs":[8,19],"model":"public.person","reason":"asked for it"}
21	\N	2026-12-21 18:35:39.402332+00	2026-12-21 18:35:39.402332+00	760	\N	\N	1	1	\N	db1	registry	audit.setting	create	\N	\N	\N	postgres	postgres	\N	psql	\\x8b8d84bca302464790920d733dc95a5cbc27990e7971826dac84830c4af191ff	\\xf35d6c413f51a2a87ab02e151a41af875df2d58bdae5773fc836fd46cc8e9afa	\\xe5948878361d2baa0d63e96a6f5dff95	\N	\N	"checkpoint_interval"	\N	\N	\N	{"value":"1 s"}	\N
22	\N	2026-12-21 18:35:40.224359+00	2026-12-21 18:35:40.224593+00	763	\N	\N	1	1	\N	db1	registry	audit	\N	checkpoint	\N	\N	\N	\N	\N	\N	\\xf35d6c413f51a2a87ab02e151a41af875df2d58bdae5773fc836fd46cc8e9afa	\\xd8f5c5474c751924ba64bdc9949c8b0272926fe084da56fcb6c03a44950f377b	\\x0f18dc42ac70886742082c5c90e30e82	\N	\N	\N	\N	\N	\N	\N	{"public_key":"e2df8e1f1897ccc916519db24b58f42989ea4ce609b808bcb118e564bd829e08","signature":"e59daddba3496db207be815c5c2a8a4c6e9906ae81e216bfc2812249e1d935153acfbecee4968c525951c9f120ff27cc19d538b40ff0a11870d6058d229bbb09"}
23	\N	2026-12-21 18:35:40.257935+00	2026-12-21 18:35:40.257935+00	765	\N	\N	1	1	\N	db1	registry	audit.setting	unlink	\N	\N	\N	postgres	postgres	\N	psql	\\xd8f5c5474c751924ba64bdc9949c8b0272926fe084da56fcb6c03a44950f377b	\\xdcc65c02f57790e1122cc3c6bf746345236800c02ba352410a37244176fe2bed	\\xe9488c07acd8987dfaaec8ff7a71ff17	\N	\N	"checkpoint_interval"	\N	\N	{"value":"1 s"}	\N	\N
\.


--
-- Data for Name: function_rule; Type: TABLE DATA; Schema: audit; Owner: -
--

COPY audit.function_rule (table_id, enabled, log_arguments, parallel, signature, name, model, fn, home) FROM stdin;
4	t	t	f	"public"."grant_for"("pg_catalog"."int4")	grant_for	public.grant_for	16822	7721827804209183731/b355a9d0-c56f-4dfc-ad2a-3907f471417b
\.


--
-- Data for Name: head; Type: TABLE DATA; Schema: audit; Owner: -
--

COPY audit.head (seq, tx_ts, checkpoint_at, kept, chain, hash) FROM stdin;
23	2026-12-21 18:35:40.257935+00	2026-12-21 18:35:40.224359+00	t	cce3d3dc-a46b-43b5-a749-409af7e29cdd	\\xdcc65c02f57790e1122cc3c6bf746345236800c02ba352410a37244176fe2bed
\.


--
-- Data for Name: pending; Type: TABLE DATA; Schema: audit; Owner: -
--

COPY audit.pending (origin, txid, lsn, rank, ts, tx_ts, command, statement, count, table_id, node, database, model, action, user_id, user_login, db_user, db_role, client_addr, application, context, entries) FROM stdin;
7721827804209183731	768	30321352	1	2026-12-21 18:35:40.563985+00	2026-12-21 18:35:40.563985+00	0	1	1	1	db1	registry	public.person	\N	\N	\N	postgres	postgres	\N	psql	\N	0\twrite\t42\t\t{"name":"Zoë \\"\\\\\\"\\t\\n"}\t{"name":"Pending"}
\.


--
-- Data for Name: rule; Type: TABLE DATA; Schema: audit; Owner: -
--

COPY audit.rule (table_id, tbl, state, log_create, log_write, log_unlink, fields, exclude, mask, actions, post_to_chatter, model, shape, listed_as) FROM stdin;
1	16787	enabled	t	t	t	\N	{last_seen}	{national_id}	\N	t	public.person	{"key": ["id"], "home": "7721827804209183731/16384/b355a9d0-c56f-4dfc-ad2a-3907f471417b", "name": "person", "oids": ["2200", "16787"], "model": "public.person", "key_id": "16793", "labels": {}, "schema": "public", "columns": [{"name": "id", "type": "integer", "number": 2, "type_id": "23/-1"}, {"name": "name", "type": "text", "number": 3, "type_id": "25/-1"}, {"name": "national_id", "type": "text", "number": 4, "type_id": "25/-1"}, {"name": "last_seen", "type": "date", "number": 5, "type_id": "1082/-1"}], "triggers": {"16787/audit_capture": "always", "16787/audit_truncate": "always"}, "partitions": {}, "key_numbers": [2]}	\N
2	16796	enabled	t	t	t	\N	\N	\N	\N	f	public.payment	{"key": [], "home": "7721827804209183731/16384/b355a9d0-c56f-4dfc-ad2a-3907f471417b", "name": "payment", "oids": ["2200", "16796", "16799", "16804"], "model": "public.payment", "key_id": null, "labels": {}, "schema": "public", "columns": [{"name": "id", "type": "integer", "number": 1, "type_id": "23/-1"}, {"name": "year", "type": "integer", "number": 2, "type_id": "23/-1"}, {"name": "amount", "type": "numeric", "number": 3, "type_id": "1700/-1"}], "triggers": {"16796/audit_capture": "always", "16799/audit_capture": "always", "16804/audit_capture": "always", "16796/audit_truncate": "always", "16799/audit_truncate": "always", "16804/audit_truncate": "always"}, "partitions": {"16799": "public.payment_2025", "16804": "public.payment_2026"}, "key_numbers": []}	\N
3	16815	disabled	t	t	t	\N	\N	\N	\N	f	public.note	{"key": [], "home": "7721827804209183731/16384/b355a9d0-c56f-4dfc-ad2a-3907f471417b", "name": "note", "oids": ["2200", "16815"], "model": "public.note", "key_id": null, "labels": {}, "schema": "public", "columns": [{"name": "body", "type": "text", "number": 1, "type_id": "25/-1"}], "triggers": {"16815/audit_capture": "always", "16815/audit_truncate": "always"}, "partitions": {}, "key_numbers": []}	\N
\.


--
-- Data for Name: setting; Type: TABLE DATA; Schema: audit; Owner: -
--

COPY audit.setting (name, value) FROM stdin;
file_path	audit.jsonl
backend_file	on
http_batch_size	20
\.


--
-- Data for Name: trail; Type: TABLE DATA; Schema: audit; Owner: -
--

COPY audit.trail (chain, home, place, config) FROM stdin;
cce3d3dc-a46b-43b5-a749-409af7e29cdd	7721827804209183731/16384/b355a9d0-c56f-4dfc-ad2a-3907f471417b	{"node": "db1", "timeline": 1, "database_oid": 16384, "data_directory": "9a4318bcb74f14c9", "system_identifier": "7721827804209183731"}	{"node": {"value": "db1", "source": "config file"}, "signing_key_file": {"value": "audit.key", "source": "config file"}}
\.


--
-- Data for Name: note; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.note (body) FROM stdin;
not audited
\.


--
-- Data for Name: payment_2025; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.payment_2025 (id, year, amount) FROM stdin;
1	2025	120
\.


--
-- Data for Name: payment_2026; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.payment_2026 (id, year, amount) FROM stdin;
2	2026	1234567890123456789012345678901234567890.50
\.


--
-- Data for Name: person; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.person (id, name, national_id, last_seen) FROM stdin;
42	Pending	A-1	\N
\.


--
-- Name: table_id; Type: SEQUENCE SET; Schema: audit; Owner: -
--

SELECT pg_catalog.setval('audit.table_id', 4, true);


--
-- Name: person people_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.person
    ADD CONSTRAINT people_pkey PRIMARY KEY (id);


--
-- Name: note audit_capture; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER audit_capture AFTER INSERT OR DELETE OR UPDATE ON public.note FOR EACH ROW EXECUTE FUNCTION audit.capture();

ALTER TABLE public.note ENABLE ALWAYS TRIGGER audit_capture;


--
-- Name: payment audit_capture; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER audit_capture AFTER INSERT OR DELETE OR UPDATE ON public.payment FOR EACH ROW EXECUTE FUNCTION audit.capture();

ALTER TABLE public.payment ENABLE ALWAYS TRIGGER audit_capture;


--
-- Name: person audit_capture; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER audit_capture AFTER INSERT OR DELETE OR UPDATE ON public.person FOR EACH ROW EXECUTE FUNCTION audit.capture();

ALTER TABLE public.person ENABLE ALWAYS TRIGGER audit_capture;


--
-- Name: note audit_truncate; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER audit_truncate AFTER TRUNCATE ON public.note FOR EACH STATEMENT EXECUTE FUNCTION audit.capture();

ALTER TABLE public.note ENABLE ALWAYS TRIGGER audit_truncate;


--
-- Name: payment audit_truncate; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER audit_truncate AFTER TRUNCATE ON public.payment FOR EACH STATEMENT EXECUTE FUNCTION audit.capture();

ALTER TABLE public.payment ENABLE ALWAYS TRIGGER audit_truncate;


--
-- Name: payment_2025 audit_truncate; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER audit_truncate AFTER TRUNCATE ON public.payment_2025 FOR EACH STATEMENT EXECUTE FUNCTION audit.capture();

ALTER TABLE public.payment_2025 ENABLE ALWAYS TRIGGER audit_truncate;


--
-- Name: payment_2026 audit_truncate; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER audit_truncate AFTER TRUNCATE ON public.payment_2026 FOR EACH STATEMENT EXECUTE FUNCTION audit.capture();

ALTER TABLE public.payment_2026 ENABLE ALWAYS TRIGGER audit_truncate;


--
-- Name: person audit_truncate; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER audit_truncate AFTER TRUNCATE ON public.person FOR EACH STATEMENT EXECUTE FUNCTION audit.capture();

ALTER TABLE public.person ENABLE ALWAYS TRIGGER audit_truncate;


--
-- PostgreSQL database dump complete
--


