function success = rig_client(rig_file)
% A rig for `stimtrain tissue=remote`, in MATLAB or GNU Octave 7 and later: rig_client('RUN/rig.json')
%
% Put your hardware's calls in `perform`, and set the two units. A small simulation stands in for them.
% Requests go through curl, since Octave's webwrite cannot send JSON.
%
% Only a patch pipette can hold a current. On other rigs, an amplitude stands for a train of pulses:
% - On an array, send biphasic pulses whose two phases carry equal charge, at a fixed rate and at the same
%   moments on all electrodes, with the amplitude as their current.
% - With a hologram, light each cell's spot at a fixed rate, with the amplitude as its power. A negative
%   amplitude needs a second, inhibitory opsin: without one, set electrodes.positive_only=true.
% Leave out the spikes within about 2 ms of a pulse, and divide the rest by the time that is left. For a
% channel that was blind throughout, return NaN, and set noise.missing=true.
    max_hertz = 200;         % the run's clock.max_hertz
    unit_picoamperes = 500;  % what a stimulation of 1 is on this rig
    client_name = 'matlab';  % the run refuses a trial to a second client with another name

    rig = jsondecode(fileread(rig_file));
    [failed, output] = curl('--version');
    if failed
        error('rig_client:curl', 'curl could not be run: is it installed? %s', output);
    end
    rig.name = client_name;
    rig.folder = private_folder();
    remove_folder = onCleanup(@() remove(rig.folder));
    hardware = [];
    ended = [];
    trial = request(rig, '/trial');
    while ~strcmp(trial.status, 'done')
        if strcmp(trial.status, 'trial')
            fprintf('trial %d: %s\n', trial.id, trial.kind);
            % The tissue rests while stimtrain computes and between the rows, and its synapses go on changing.
            idle_seconds = 0;
            if ~isempty(ended)
                idle_seconds = toc(ended);
            end
            hertz = [];
            began = tic;
            for row = 1:size(trial.stimulation, 1)
                picoamperes = unit_picoamperes * trial.stimulation(row, :);
                kind = trial.kind;
                if row == 1 && strcmp(kind, 'sequence')
                    kind = 'probe';
                end
                [hertz(row, :), hardware] = perform(kind, picoamperes, trial.seconds, hardware);
            end
            idle_seconds = idle_seconds + max(0, toc(began) - size(hertz, 1) * trial.seconds);
            ended = tic;
            % The next trial is not asked for until this answer is stored, so none is performed twice.
            answer = struct('rates', hertz / max_hertz, 'idle_seconds', idle_seconds);
            request(rig, sprintf('/trial/%d', trial.id), answer);
        end
        trial = request(rig, '/trial');
    end
    success = trial.success;
    fprintf('learned: %d\n', success);
end

function [hertz, hardware] = perform(kind, picoamperes, seconds, hardware)
% Apply each electrode's amplitude for `seconds`, and return each channel's rate in hertz.
% `hardware` is yours to keep between calls, such as a device's handle. It is empty at first.
    % ---- YOUR HARDWARE HERE. A 'probe' starts from rest; a 'stimulate' is a training cycle. ----
    % ---- A 'sequence' is a probe that must follow the last one with no rest. ----
    [hertz, hardware] = stand_in(kind, picoamperes, hardware);
    % ---- END OF YOUR HARDWARE ----
end

function reply = request(rig, path, answer)
% GET `path`, or POST `answer` to it, until the server replies. Both are safe to repeat.
    patience_seconds = 3600;  % how long to wait for a stopped run to be resumed

    % curl reads its options from a file and writes to files. Other users can read a command line, shells
    % differ in their quoting, and a shell may print a banner of its own.
    in_folder = @(name) [rig.folder '/' name];
    options = sprintf(['silent\ngloboff\nmax-time = 30\nnoproxy = "*"\nurl = "%s"\n' ...
        'header = "Authorization: Bearer %s"\nheader = "Stimtrain-Client: %s"\n' ...
        'output = "%s"\ndump-header = "%s"\n'], ...
        [rig.url path], rig.token, rig.name, in_folder('reply'), in_folder('headers'));
    if nargin > 2
        write(in_folder('answer'), jsonencode(answer));
        options = [options sprintf('header = "Content-Type: application/json"\ndata-binary = "@%s"\n', ...
            in_folder('answer'))];
    end
    write(in_folder('options'), options);

    began = tic;
    has_warned = false;
    while toc(began) < patience_seconds
        code = Inf;
        if ~curl(['-q -K "' in_folder('options') '"'])
            codes = regexp(fileread(in_folder('headers')), '^HTTP/\S+ (\d+)', 'tokens', 'lineanchors');
            code = str2double(codes{end}{1});  % "100 Continue" may come first
        end
        if code == 200
            reply = jsondecode(fileread(in_folder('reply')));
            return
        elseif code < 500
            error('rig_client:refused', '%s was refused (%d): %s', path, code, fileread(in_folder('reply')));
        elseif ~has_warned
            fprintf('No reply: trying until the run is resumed.\n');
            has_warned = true;
        end
        pause(0.5);
    end
    error('rig_client:timeout', '%s has not replied for %d s', rig.url, patience_seconds);
end

function [failed, output] = curl(options)
    if ispc
        [failed, output] = system(['curl ' options]);
    else  % MATLAB's own libraries would break the system's curl
        [failed, output] = system(['env LD_LIBRARY_PATH= curl ' options]);
    end
end

function folder = private_folder()
% A new folder that only this user can read. On Windows, every temporary one is.
    folder = strrep(tempname, '\', '/');
    if ispc
        mkdir(folder);
    else
        [failed, output] = system(['mkdir -m 700 "' folder '"']);
        if failed
            error('rig_client:folder', 'no temporary folder could be made: %s', output);
        end
    end
end

function write(name, text)
    file = fopen(name, 'w');
    fwrite(file, text);
    fclose(file);
end

function remove(folder)
    delete([folder '/*']);
    rmdir(folder);
end

function [hertz, weights] = stand_in(kind, picoamperes, weights)
% A few excitatory neurons with Hebbian synapses. Delete it once the hardware is in.
    persistent rates  % that the last row left
    n = numel(picoamperes);
    if isempty(weights)
        weights = 0.004 + 0.003 * mod((1:n)' + 3 * (1:n), 4);
    end
    if ~strcmp(kind, 'sequence')
        rates = zeros(n, 1);
    end
    for step = 1:60
        current = weights * rates + picoamperes(:) / 500;
        drive = max(current, 0) + log1p(exp(-250 * abs(current))) / 250;
        rates = drive ./ (1 + drive);
    end
    if strcmp(kind, 'stimulate')
        homeostasis = 0.8 * weights .* (rates .^ 2 - 0.16 ^ 2) + 1.25 * max(weights / 0.1 - 1, 0) .^ 2;
        weights = max(weights + 0.075 * ((rates - 0.2) * rates' - homeostasis), 0);
    end
    hertz = 200 * rates';
end
