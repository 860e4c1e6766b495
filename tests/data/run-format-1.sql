PRAGMA application_id = 1111707213;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE counters (
    sensor INTEGER NOT NULL REFERENCES sensors,
    name TEXT NOT NULL,
    value INTEGER NOT NULL,      -- since the node's process started
    PRIMARY KEY (sensor, name)
);
INSERT INTO "counters" VALUES(1,'steps',3);
INSERT INTO "counters" VALUES(1,'skipped',0);
INSERT INTO "counters" VALUES(1,'sent',3);
INSERT INTO "counters" VALUES(1,'sent_bytes',327);
INSERT INTO "counters" VALUES(1,'received',3);
INSERT INTO "counters" VALUES(1,'missing',0);
INSERT INTO "counters" VALUES(1,'late',0);
INSERT INTO "counters" VALUES(1,'repeated',0);
INSERT INTO "counters" VALUES(1,'other_run',0);
INSERT INTO "counters" VALUES(1,'rejected',0);
INSERT INTO "counters" VALUES(1,'restarts',0);
INSERT INTO "counters" VALUES(2,'steps',3);
INSERT INTO "counters" VALUES(2,'skipped',0);
INSERT INTO "counters" VALUES(2,'sent',3);
INSERT INTO "counters" VALUES(2,'sent_bytes',327);
INSERT INTO "counters" VALUES(2,'received',6);
INSERT INTO "counters" VALUES(2,'missing',0);
INSERT INTO "counters" VALUES(2,'late',0);
INSERT INTO "counters" VALUES(2,'repeated',0);
INSERT INTO "counters" VALUES(2,'other_run',0);
INSERT INTO "counters" VALUES(2,'rejected',0);
INSERT INTO "counters" VALUES(2,'restarts',0);
INSERT INTO "counters" VALUES(3,'steps',3);
INSERT INTO "counters" VALUES(3,'skipped',0);
INSERT INTO "counters" VALUES(3,'sent',3);
INSERT INTO "counters" VALUES(3,'sent_bytes',327);
INSERT INTO "counters" VALUES(3,'received',3);
INSERT INTO "counters" VALUES(3,'missing',0);
INSERT INTO "counters" VALUES(3,'late',0);
INSERT INTO "counters" VALUES(3,'repeated',0);
INSERT INTO "counters" VALUES(3,'other_run',0);
INSERT INTO "counters" VALUES(3,'rejected',0);
INSERT INTO "counters" VALUES(3,'restarts',0);
CREATE TABLE estimates (
    step INTEGER NOT NULL,
    sensor INTEGER NOT NULL REFERENCES sensors,
    reading TEXT NOT NULL,       -- JSON: each channel's output from 1, or 0 for none
    missing TEXT NOT NULL,       -- JSON: the neighbours that were not heard
    estimate TEXT NOT NULL,      -- after fusion, written as truth.state is
    local_estimate TEXT NOT NULL,  -- from the sensor's own filter
    marginals BLOB NOT NULL,     -- little-endian float64: the chance of each variable
    local_marginals BLOB NOT NULL,
    belief BLOB,                 -- the same for each state, all-true first; NULL if not recorded
    local BLOB,
    UNIQUE (step, sensor)
);
INSERT INTO "estimates" VALUES(1,1,'[2]','[]','0','0',X'70C78C90EDE3DC3F',X'7736EA3B1BF5CD3F',X'70C78C90EDE3DC3F489CB937098EE13F',X'7736EA3B1BF5CD3F62720531B982E83F');
INSERT INTO "estimates" VALUES(2,1,'[1]','[]','1','1',X'3B2CC19CF107E43F',X'FC569E603B44E63F',X'3B2CC19CF107E43F8CA77DC61CF0D73F',X'FC569E603B44E63F0952C33E8977D33F');
INSERT INTO "estimates" VALUES(3,1,'[1]','[]','1','1',X'3D14FFAA9415E93F',X'1E69056B9DBAEC3F',X'3D14FFAA9415E93F0EAF0354ADA9CB3F',X'1E69056B9DBAEC3F13B7D4A7142BBA3F');
INSERT INTO "estimates" VALUES(1,2,'[1]','[]','1','1',X'306448B72D5EE33F',X'143BB1133BB1E73F',X'306448B72D5EE33FA2376F91A443D93F',X'143BB1133BB1E73FD9899DD8899DD03F');
INSERT INTO "estimates" VALUES(2,2,'[1]','[]','1','1',X'0D6F129D7018E83F',X'C82F75A31765EB3F',X'0D6F129D7018E83FCD43B68B3D9ECF3F',X'C82F75A31765EB3FE3402B72A16BC23F');
INSERT INTO "estimates" VALUES(3,2,'[1]','[]','1','1',X'3A7884EF1643EB3F',X'B1DF5A55EDE3EC3F',X'3A7884EF1643EB3F171FEE41A4F3C23F',X'B1DF5A55EDE3EC3F7C02295595E0B83F');
INSERT INTO "estimates" VALUES(1,3,'[2]','[]','1','1',X'A0FBB99FFBB9E53F',X'565555555555ED3F',X'A0FBB99FFBB9E53FC1088CC0088CD43F',X'565555555555ED3F565555555555B53F');
INSERT INTO "estimates" VALUES(2,3,'[2]','[]','1','1',X'57C354F9F67BE93F',X'6A84E59E4658EF3F',X'57C354F9F67BE93FA5F2AC1A2410CA3F',X'6A84E59E4658EF3FC1724F232CF7943F');
INSERT INTO "estimates" VALUES(3,3,'[2]','[]','1','1',X'020C47A16FD7EB3F',X'4FB949F1288CEF3F',X'020C47A16FD7EB3FFCCFE37A41A2C03F',X'4FB949F1288CEF3F6DAC91ADC3F58C3F');
CREATE TABLE files (
    role TEXT NOT NULL,          -- 'scenario', or 'attachment' for a file that it names
    path TEXT NOT NULL,
    content BLOB NOT NULL,       -- byte for byte
    PRIMARY KEY (role, path)
);
INSERT INTO "files" VALUES('scenario','trio.toml',X'0A666F726D6174203D20310A6E616D65203D20227472696F220A5B706C616E745D0A7472616E736974696F6E203D205B5B302E392C20302E325D2C205B302E312C20302E385D5D0A7661726961626C6573203D205B2278225D0A5B5B73656E736F72735D5D0A6E616D65203D202261220A7265616473203D205B2278225D0A666C6970203D20302E320A5B5B73656E736F72735D5D0A6E616D65203D202262220A7265616473203D205B2278225D0A666C6970203D20302E330A5B5B73656E736F72735D5D0A6E616D65203D202263220A7265616473203D205B222178225D0A666C6970203D20302E310A5B6E6574776F726B5D0A746F706F6C6F6779203D20226C696E65220A776569676874203D20302E350A');
CREATE TABLE gaps (
    process TEXT NOT NULL,       -- it had dropped these steps before a collector could store them
    first INTEGER NOT NULL,
    last INTEGER NOT NULL,
    PRIMARY KEY (process, last)
);
CREATE TABLE incidents (
    step INTEGER NOT NULL,       -- the observer's
    observer TEXT NOT NULL,      -- a sensor, 'plant' or 'collector'
    what TEXT NOT NULL,          -- it 'gave_up' on the peer, or saw that it 'left' or 'returned';
    peer TEXT NOT NULL,          -- or itself 'joined' after the start, as after a restart
    UNIQUE (step, observer, what, peer)
);
CREATE TABLE progress (
    process TEXT PRIMARY KEY,    -- a sensor, or 'plant'
    step INTEGER NOT NULL,       -- its record is complete up to here, but for the gaps
    is_present INTEGER NOT NULL DEFAULT 1,  -- 0 while the collector has given up on it, or it left
    restarts INTEGER NOT NULL DEFAULT 0     -- how often it joined again, having reported before
);
INSERT INTO "progress" VALUES('plant',3,1,0);
INSERT INTO "progress" VALUES('a',3,1,0);
INSERT INTO "progress" VALUES('b',3,1,0);
INSERT INTO "progress" VALUES('c',3,1,0);
CREATE TABLE run (
    name TEXT NOT NULL,          -- the scenario's
    bcnmesh_version TEXT NOT NULL,
    method TEXT NOT NULL,        -- as run, which may differ from the scenario file's
    step_size REAL NOT NULL,
    loss REAL NOT NULL,          -- the injected chance of losing a message
    id TEXT,                     -- this and the next six are NULL until the run starts
    seed INTEGER,
    period_s REAL,               -- 0 for lockstep
    epoch_s REAL,                -- with real sensors, the Unix time of step 0; else NULL
    record TEXT,                 -- 'vectors' or 'marginals'
    observations TEXT,           -- the replayed file's name; NULL for a simulated plant
    planned_steps INTEGER,       -- NULL for a run that goes on until it is stopped
    steps INTEGER NOT NULL,      -- the last step heard from every process that was alive
    outcome TEXT NOT NULL,       -- 'unfinished', 'finished' or 'stopped'
    created_at TEXT NOT NULL,    -- UTC
    updated_at TEXT NOT NULL
);
INSERT INTO "run" VALUES('trio','0.1.0','consensus',3.33333333333333314829e-01,0.0,'b0e1cbae106d',1,0.0,NULL,'vectors',NULL,3,3,'finished','2026-12-21T13:00:13+00:00','2026-12-21T13:00:13+00:00');
CREATE TABLE sensors (
    position INTEGER PRIMARY KEY,  -- from 1
    name TEXT NOT NULL UNIQUE
);
INSERT INTO "sensors" VALUES(1,'a');
INSERT INTO "sensors" VALUES(2,'b');
INSERT INTO "sensors" VALUES(3,'c');
CREATE TABLE truth (
    step INTEGER PRIMARY KEY,    -- no row where the state is unknown
    state TEXT NOT NULL          -- 1 or 0 for each variable, in order
);
INSERT INTO "truth" VALUES(1,'1');
INSERT INTO "truth" VALUES(2,'1');
INSERT INTO "truth" VALUES(3,'1');
CREATE TABLE variables (
    position INTEGER PRIMARY KEY,  -- from 1
    name TEXT NOT NULL UNIQUE,
    label TEXT NOT NULL
);
INSERT INTO "variables" VALUES(1,'x','x');
COMMIT;
